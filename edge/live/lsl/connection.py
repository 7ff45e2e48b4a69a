"""Finds a stream, reads it as a board's `Session`, and finds the same one again after a loss."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from edge.live.lsl.description import read_layout
from edge.live.lsl.stamps import StampedLosses
from edge.support.extras import import_extra
from firmware_bridge.board import check_rate_and_scale, name_channels
from firmware_bridge.boards.base import BoardOptions
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.source import BoardSource
from firmware_bridge.stream import Source, StreamItem
from firmware_bridge.transports.link import InterruptibleClock

_SEARCH_S = 1.0
_FIRST_SEARCHES = 3
_OPEN_S = 3.0
_BUFFER_S = 30
_MOST_SAMPLES = 4096
_RATE_ADVICE = "Give the amplifier's true rate with --rate."
_RANDOM_ID = re.compile(r"-?\d{15,19}")  # pylsl makes one at each start for a stream that was given none.


def open_lsl(
    name_or_type: str,
    *,
    electrodes: Sequence[str] | None = None,
    rate_hz: float | None = None,
    uv_per_count: float | None = None,
    wait: bool = False,
) -> Source:
    """Read the one stream that has this name, source ID or type. Close the source when done.

    The options replace what the stream states. Errors, `wait` and reconnection are as for `open_board`.
    """
    if not name_or_type.strip():
        raise InputError("Name a stream with --lsl: its name, or a type such as EEG.")
    options = BoardOptions(name_channels(electrodes), rate_hz, uv_per_count)
    check_rate_and_scale(options)
    return BoardSource(_Connector(name_or_type.strip(), options), wait=wait, rate_advice=_RATE_ADVICE)


@dataclass(frozen=True)
class Advertised:
    """What a stream says about itself in a search."""

    name: str
    type: str
    source_id: str
    host: str

    def __str__(self) -> str:
        source = f", source ID {self.source_id!r}" if self.source_id else ""
        return f"{self.name!r} (type {self.type!r}{source}, on {self.host})"

    @property
    def identity(self) -> tuple[str, str, str]:
        """What stays the same when its program is restarted."""
        return self.name, self.host, "" if _RANDOM_ID.fullmatch(self.source_id) else self.source_id


def choose_stream(wanted: str, found: Sequence[Advertised], *, earlier: Advertised | None) -> Advertised:
    """Never guesses between streams, or follows a name or type to a new one: it may be another person's."""
    if earlier:
        matching = [each for each in found if each.identity == earlier.identity]
    else:
        matching = (
            [each for each in found if wanted in (each.name, each.source_id)]
            or [each for each in found if wanted.casefold() == each.name.casefold()]
            or [each for each in found if wanted.casefold() == each.type.casefold()]
        )
    if len(matching) > 1:
        raise InputError(
            f"{len(matching)} LSL streams match {wanted!r}: {_listed(matching)}. "
            "Give --lsl the name or the source ID of the wearer's."
        )
    if matching:
        return matching[0]
    if earlier is None:
        others = f" Found: {_listed(found)}." if found else ""
        raise DeviceError(
            f"No LSL stream has the name or type {wanted!r}.{others} "
            "Start the amplifier's program, and check the network and its firewall."
        )
    if any(each.name == earlier.name for each in found):
        raise DeviceError(
            f"The LSL stream {earlier.name!r} now comes from another source, which may be another person. "
            "If it is the wearer's, restart edge-run."
        )
    raise _gone(earlier.name)


def _listed(streams: Sequence[Advertised]) -> str:
    return ", ".join(sorted(map(str, streams)))


def _gone(name: str) -> DeviceError:
    return DeviceError(f"The LSL stream {name!r} has gone. Check the amplifier, its program and the network.")


class _Connector:
    """Opens a new session at each call."""

    def __init__(self, wanted: str, options: BoardOptions) -> None:
        self._wanted, self._options = wanted, options
        self._earlier: Advertised | None = None

    def __call__(self, clock: InterruptibleClock) -> "_Session":
        lsl = import_extra("mne_lsl.lsl", extra="lsl")
        chosen, handle = self._search(lsl, clock)
        session = _Session(lsl, handle, self._options, clock)
        self._earlier = chosen
        return session

    def _search(self, lsl: ModuleType, clock: InterruptibleClock) -> tuple[Advertised, Any]:
        searches_left = 1 if self._earlier else _FIRST_SEARCHES
        while True:
            found = {
                Advertised(each.name, each.stype, each.source_id, each.hostname): each
                for each in lsl.resolve_streams(timeout=_SEARCH_S)
            }
            try:
                chosen = choose_stream(self._wanted, list(found), earlier=self._earlier)
            except DeviceError:
                searches_left -= 1
                if not searches_left:
                    raise
                clock.sleep(0)  # It raises if the source was closed during the search.
            else:
                return chosen, found[chosen]


class _Session:
    wrap_samples = 2**40
    """Stamps never wrap, so the host's clock adds no loss to those that they show."""

    def __init__(
        self, lsl: ModuleType, handle: Any, options: BoardOptions, clock: InterruptibleClock
    ) -> None:
        self._name, self._clock = handle.name, clock
        # liblsl's own recovery would hide the outage.
        self._inlet = lsl.StreamInlet(handle, max_buffered=_BUFFER_S, recover=False)
        try:
            self._layout = read_layout(self._subscribe(), options)
        except BaseException:
            self.close()
            raise
        info = self._layout.info
        self._losses = StampedLosses(info.rate_hz, len(info.labels))
        self._announced = False

    def _subscribe(self) -> str:
        """Returns the stream's description."""
        try:
            self._inlet.open_stream(timeout=_OPEN_S)
            return str(self._inlet.get_sinfo(timeout=_OPEN_S).as_xml)
        except UnicodeDecodeError as error:  # Programs on Windows write the µ of µV in its code page.
            return error.object.decode("latin-1")
        except (TimeoutError, RuntimeError) as error:
            raise DeviceError(
                f"The LSL stream {self._name!r} is listed but cannot be opened. "
                "Check its program, and the firewall of its computer."
            ) from error

    def poll(self, wait_s: float) -> list[StreamItem]:
        if not self._announced:
            self._announced = True
            return [self._layout.info]
        self._clock.sleep(wait_s)
        items: list[StreamItem] = []
        while True:
            try:
                values, stamps_s = self._inlet.pull_chunk(timeout=0.0, max_samples=_MOST_SAMPLES)
            except RuntimeError as error:
                raise _gone(self._name) from error
            items += self._losses.feed(self._layout.to_uv(values), stamps_s, self._clock.now_s())
            if len(stamps_s) < _MOST_SAMPLES:
                return items

    def explain_silence(self) -> str:
        return f"The LSL stream {self._name!r} sends no samples. Check the amplifier and its program."

    def close(self) -> None:
        self._inlet = None  # mne-lsl closes an inlet, and frees it, with its last reference.
