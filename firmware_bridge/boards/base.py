"""What each board provides: a `Board` that describes it, and a `Session` for each connection."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from firmware_bridge.boards.emulation import Emulator
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo, StreamItem
from firmware_bridge.transports.link import ByteLink, GattLink


@dataclass(frozen=True)
class BoardOptions:
    """What the user says about the board's channels. Only a board with `needs_format` gets the last two."""

    electrodes: tuple[str, ...] | None = None
    rate_hz: float | None = None
    uv_per_count: float | None = None


class Session(Protocol):
    """One connection. Creating it does the handshake; if that raises, the caller closes the link."""

    wrap_samples: int
    """The period of the board's sample counter. The counter cannot show a loss of a multiple of this."""

    def poll(self, wait_s: float) -> list[StreamItem]:
        """The items that arrive within `wait_s`. A session's first item is a `StreamInfo`.

        Raises DeviceError when the link has failed.
        """

    def explain_silence(self) -> str:
        """The likely reason that no samples are arriving, and its cure."""

    def close(self) -> None:
        """Stop the board and release the link. Never raises."""


@dataclass(frozen=True, kw_only=True)
class BleSupport:
    """How to recognize and start a board over Bluetooth Low Energy."""

    start: Callable[[GattLink, BoardOptions], Session]
    service: str
    """The UUID that identifies it in a scan."""
    name_prefixes: tuple[str, ...] = ()
    """Advertised names that identify it too, in lower case."""
    characteristics: tuple[str, ...]
    """The UUIDs that identify it once connected. It must offer them all."""
    unsupported_models: Mapping[str, str] = field(default_factory=dict)
    """For a characteristic that marks a related model which cannot be read: what that is, and the cure."""


@dataclass(frozen=True, kw_only=True)
class Board:
    """One kind of board. It needs `start_serial`, `ble`, or both."""

    title: str
    """Its name in messages."""
    start_serial: Callable[[ByteLink, BoardOptions], Session] | None = None
    ble: BleSupport | None = None
    needs_format: bool = False
    """Whether the user must give the electrodes, rate and scale, because the stream does not state them."""
    rate_advice: str | None = None
    """The cure for a wrong sampling rate, on a board whose rate the user declares."""
    has_impedance_test: bool = False
    """Whether `firmware_bridge.impedance` can measure its electrodes, over its serial link."""
    emulators: Mapping[str, Emulator]
    """By the name that `edge-simulate --device` takes."""


def place_electrodes(info: StreamInfo, electrodes: tuple[str, ...] | None) -> StreamInfo:
    """Replace the board's default channel labels with the user's, if there are any."""
    if electrodes is None:
        return info
    if len(electrodes) != len(info.labels):
        raise InputError(
            f"The board ({info.device}) has {len(info.labels)} channels, but --electrodes names "
            f"{len(electrodes)}. Name each channel in order, with - for one that is not in use."
        )
    return replace(info, labels=electrodes)


def explain_ble_silence(link: GattLink) -> str:
    return f"{link.name} is connected but sends no usable samples. Check its battery, and bring it closer."
