"""Lab Streaming Layer as a source, through the liblsl that mne-lsl brings.

It finds a stream, reads its channels from its description, counts lost samples from its time stamps, and
finds the same stream again after a loss.
"""

import math
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.boards.base import BoardOptions, place_electrodes
from firmware_bridge.channels import parse_label, uv_per_unit
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.extras import import_extra
from firmware_bridge.stream import Samples, StreamInfo, StreamItem
from firmware_bridge.transports.link import InterruptibleClock

_SEARCH_S = 1.0
_FIRST_SEARCHES = 3
_OPEN_S = 3.0
_BUFFER_S = 30
_MOST_SAMPLES = 4096
RATE_ADVICE = "Give the amplifier's true rate with --rate."
_RANDOM_ID = re.compile(r"-?\d{15,19}")  # pylsl makes one at each start for a stream that was given none.
DEVICE = "lsl"
_INT16_RANGE = (-32768, 32767)
_HOLD_S = 0.5
_HELD_BLOCKS = 5
_LONGEST_HOLD_S = 1.2  # for a program that sends large chunks; under the 2 s of `signal_lost`
_JITTER_BLOCKS = 50
_JITTER_QUANTILE = 0.8
_CLOCK_SET_S = 30.0  # If stamps gain this much on the host's clock at once, the sender's clock was set.


@dataclass(frozen=True)
class Advertised:
    """What a stream says about itself in a search."""

    name: str
    type: str
    source_id: str
    host: str
    uid: str = ""
    """Differs for every outlet, even if all else is the same."""

    def __str__(self) -> str:
        source = f", source ID {self.source_id!r}" if self.source_id else ""
        return f"{self.name!r} (type {self.type!r}{source}, on {self.host})"

    @property
    def device(self) -> tuple[str, str, str]:
        """What stays the same when its program is restarted. A device may send streams of several types."""
        return self.name, self.host, "" if _RANDOM_ID.fullmatch(self.source_id) else self.source_id


def choose_stream(wanted: str, found: Sequence[Advertised], *, earlier: Advertised | None) -> Advertised:
    """The one stream that matches. After a loss only `earlier` does, as another may be someone else's."""
    if earlier:
        matching = [each for each in found if (each.device, each.type) == (earlier.device, earlier.type)]
    else:
        matching = (
            [each for each in found if wanted in (each.name, each.source_id)]
            or [each for each in found if wanted.casefold() == each.name.casefold()]
            or [each for each in found if wanted.casefold() == each.type.casefold()]
        )
        # muse-lsl gives its EEG, its accelerometer and its other streams one name and one source ID.
        with_eeg = {each.device for each in matching if each.type.casefold() == "eeg"}
        matching = [each for each in matching if each.type.casefold() == "eeg" or each.device not in with_eeg]
    if len(matching) > 1:
        raise InputError(
            f"{len(matching)} LSL streams match {wanted!r}: {_listed(matching)}. "
            "Give --lsl a name or a source ID that only the wearer's has."
        )
    if matching:
        return matching[0]
    if earlier is None:
        others = f" Found: {_listed(found)}." if found else ""
        raise DeviceError(
            f"No LSL stream has the name or type {wanted!r}.{others} "
            "Start the amplifier's program, and check the network and its firewall."
        )
    if any((each.name, each.type) == (earlier.name, earlier.type) for each in found):
        raise DeviceError(
            f"The LSL stream {earlier.name!r} now comes from another source, which may be another person. "
            "If it is the wearer's, restart edge-run."
        )
    raise _gone(earlier.name)


def _listed(streams: Sequence[Advertised]) -> str:
    return ", ".join(sorted(map(str, streams)))


def _gone(name: str) -> DeviceError:
    return DeviceError(f"The LSL stream {name!r} has gone. Check the amplifier, its program and the network.")


class LslConnector:
    """Opens a new session at each call."""

    def __init__(self, wanted: str, options: BoardOptions) -> None:
        if not wanted.strip():
            raise InputError("Name a stream with --lsl: its name, or a type such as EEG.")
        self._wanted, self._options = wanted.strip(), options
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
                Advertised(each.name, each.stype, each.source_id, each.hostname, each.uid): each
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
    """So large that losses come from the stamps alone, and are never estimated from the host's clock."""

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
            return error.object.decode(errors="replace")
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


@dataclass(frozen=True)
class StreamLayout:
    info: StreamInfo
    columns: tuple[int, ...]
    """For each of `info.labels`, its place in the stream's samples."""
    uv_per_count: tuple[float, ...]

    def to_uv(self, values: NDArray[np.generic]) -> NDArray[np.float64]:
        """From liblsl's (samples, channels) to a new (channels, samples), with NaN for infinity."""
        uv = values.T[list(self.columns)].astype(np.float64) * np.array(self.uv_per_count)[:, None]
        return np.where(np.isfinite(uv), uv, np.nan)


def read_layout(xml: str, options: BoardOptions) -> StreamLayout:
    """Each option wins over the stream, because many programs describe their streams wrongly."""
    root = ElementTree.fromstring(re.sub(r"[\x00-\x1f]", " ", xml).strip())
    name, number_format = root.findtext("name", ""), root.findtext("channel_format", "")
    if number_format == "string":
        raise InputError(f"The LSL stream {name!r} carries text, not EEG. Name the amplifier's with --lsl.")
    rate_hz = options.rate_hz or float(root.findtext("nominal_srate", "0"))
    if not rate_hz > 0:
        raise InputError(f"The LSL stream {name!r} states no sampling rate. If it is EEG, give --rate.")
    count = int(root.findtext("channel_count", "0"))
    channels = root.findall("desc/channels/channel")
    if len(channels) != count:  # No entry can then be matched to its channel.
        channels = [ElementTree.Element("channel")] * count
    stated = tuple(
        (each.findtext("label") or each.findtext("name") or "").strip() or f"ch{number}"
        for number, each in enumerate(channels, 1)
    )
    labels = place_electrodes(StreamInfo(DEVICE, rate_hz, stated), options.electrodes).labels
    if not any(map(parse_label, labels)):
        raise InputError(
            f"None of the {count} channels of the LSL stream {name!r} is labelled as an electrode. "
            "Name each in order with --electrodes, and - for one that is not EEG."
        )
    scales = {}
    for column, (label, channel) in enumerate(zip(labels, channels, strict=True)):
        scale = options.uv_per_count or _stated_scale(channel, is_integer=number_format.startswith("int"))
        if scale:
            scales[column] = scale
        elif parse_label(label):
            unit = channel.findtext("unit", "").strip()
            problem = f"gives {label} in {unit!r}" if unit else f"states no unit for {label}"
            raise InputError(
                f"The LSL stream {name!r} {problem}. "
                "Give --uv-per-count: 1 if its numbers are µV, or 1e6 if they are volts."
            )
    limits = ([limit * scale for limit in _INT16_RANGE] for scale in scales.values())
    rails_uv = tuple((min(each), max(each)) for each in limits) if number_format == "int16" else None
    info = StreamInfo(DEVICE, rate_hz, tuple(labels[column] for column in scales), rails_uv)
    return StreamLayout(info, tuple(scales), tuple(scales.values()))


def _stated_scale(channel: ElementTree.Element, *, is_integer: bool) -> float | None:
    """Microvolts in one of the channel's counts, or None if it states no voltage."""
    unit = channel.findtext("unit", "").strip()
    # MNE-LSL writes the power of ten of a volt.
    scale = 10.0 ** (int(unit) + 6) if re.fullmatch(r"0|-[369]", unit) else uv_per_unit(unit)
    # Brain Products' programs give an integer count's size as `scaling_factor`. Floats are already scaled.
    if scale and is_integer and (factor := channel.findtext("scaling_factor")):
        try:
            scale *= float(factor)
        except ValueError:
            return None
    return scale if scale and math.isfinite(scale) else None


class StampedLosses:
    """Turns stamped samples into `Samples`, whose `lost_before` comes from the stamps. It reads no clock.

    Many programs stamp samples when they send them, so one late stamp does not prove a loss. The "lag" is a
    sample's stamp minus the time that its number implies. A loss is a lasting step up in the lag that is
    larger than the stream's jitter. Samples after a step are held until it is clear whether the step lasts.
    """

    def __init__(self, rate_hz: float, channels: int) -> None:
        self._period_s = 1 / rate_hz
        self._last_stamp_s: float | None = None
        self._last_arrival_s = 0.0
        self._jitters_s: deque[float] = deque(maxlen=_JITTER_BLOCKS)
        self._tolerance_s = 0.0
        # The samples that are held, each with its step in the lag and the time at which it came.
        self._uv = np.zeros((channels, 0))
        self._steps_s = self._arrivals_s = np.zeros(0)

    def feed(self, uv: NDArray[np.float64], stamps_s: NDArray[np.float64], now_s: float) -> list[Samples]:
        """Return the samples that can be passed on now. Call it after every poll, even an empty one."""
        if len(stamps_s):
            self._add(uv, stamps_s, now_s)
        ready = len(self._steps_s)
        starts = {0: 0}  # of each block, with the samples lost before it
        for index in map(int, np.flatnonzero(self._steps_s > self._tolerance_s)):
            lasting_s = float(np.cumsum(self._steps_s[index:]).min())
            if lasting_s <= self._tolerance_s:
                continue
            enough_came = len(np.unique(self._arrivals_s[index:])) >= _HELD_BLOCKS
            if now_s - self._arrivals_s[index] < (_HOLD_S if enough_came else _LONGEST_HOLD_S):
                ready = index
                break
            starts[index] = round(lasting_s / self._period_s)
        ends = [*list(starts)[1:], ready]
        blocks = [
            Samples(self._uv[:, start:end], lost)
            for (start, lost), end in zip(starts.items(), ends, strict=True)
            if end > start
        ]
        self._uv, self._steps_s = self._uv[:, ready:], self._steps_s[ready:]
        self._arrivals_s = self._arrivals_s[ready:]
        return blocks

    def _add(self, uv: NDArray[np.float64], stamps_s: NDArray[np.float64], now_s: float) -> None:
        stamps_s = np.where(np.isfinite(stamps_s), stamps_s, np.nan)
        before_s = stamps_s[0] - self._period_s if self._last_stamp_s is None else self._last_stamp_s
        steps_s = np.nan_to_num(np.diff(stamps_s, prepend=before_s) - self._period_s)
        silence_s = now_s - self._last_arrival_s
        steps_s[np.abs(steps_s) > silence_s + _CLOCK_SET_S] = 0.0
        self._last_stamp_s, self._last_arrival_s = float(stamps_s[-1]), now_s

        # A loss only raises the lag, so any fall is jitter. A step at every sample is a wrong rate.
        lag_s = np.cumsum(np.append(0.0, steps_s))
        fall_s = (np.maximum.accumulate(lag_s) - lag_s).max()
        self._jitters_s.append(max(float(fall_s), float(np.median(steps_s))))
        jitter_s = float(np.quantile(self._jitters_s, _JITTER_QUANTILE))
        self._tolerance_s = 0.5 * self._period_s + 2 * jitter_s

        self._uv = np.concatenate([self._uv, uv], axis=1)
        self._steps_s = np.append(self._steps_s, steps_s)
        self._arrivals_s = np.append(self._arrivals_s, np.full(len(steps_s), now_s))
