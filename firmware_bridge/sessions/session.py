"""What the reconnecting loop needs from a connected board."""

from dataclasses import replace
from typing import Protocol

from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo, StreamItem


class Session(Protocol):
    """Its constructor does the handshake. If that raises, the caller closes the link."""

    wrap_samples: int
    """The board's counter cannot see a loss of this many samples, or of a multiple."""

    def poll(self, wait_s: float) -> list[StreamItem]:
        """What came within `wait_s`, with a `StreamInfo` first of all. Raises when the link has failed."""

    def explain_silence(self) -> str:
        """The likely cause, and the cure, of having no samples."""

    def close(self) -> None:
        """Stop the board and release the link. Never raises."""


def place_electrodes(info: StreamInfo, electrodes: tuple[str, ...] | None) -> StreamInfo:
    if electrodes is None:
        return info
    if len(electrodes) != len(info.labels):
        raise InputError(
            f"The board ({info.device}) has {len(info.labels)} channels, but --electrodes names "
            f"{len(electrodes)}. Name each channel in order, with - for one that is not in use."
        )
    return replace(info, labels=electrodes)
