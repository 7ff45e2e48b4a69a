"""What every format's reader shares: its base class, the user's options, and the limits."""

import os
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from edge.signal.montage import Wiring
from edge.support.files import reading
from firmware_bridge.channels import (
    BEHIND_THE_EAR,
    COMMON,
    channel_name,
    parse_label,
    parse_mastoid_label,
    uv_per_unit,
)
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

MAX_CHANNELS = 1024
MAX_RATE_HZ = 100_000.0
MAX_DURATION_S = 31 * 86_400.0
UNKNOWN_UNITS = ("", "?", "-", "n/a", "none", "unknown", "a.u.", "au")
UNUSED = ("", "-")
"""In a list of electrodes, these leave a channel out."""

FIRST_VALUES = 5
_NOT_EEG = re.compile(
    r"(?<![a-z])(e[ck]g|[a-z]?eog|emg|resp|temp|status|d?trig|mark|event|aux|acc|gyro|spo2|pulse|battery)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class ReadOptions:
    """Each option is used only if the file does not state that value itself."""

    rate_hz: float | None = None
    unit: str | None = None
    electrodes: tuple[str, ...] | None = None
    """An electrode or a bipolar pair for each channel, in file order."""

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 0 < self.rate_hz <= MAX_RATE_HZ:
            raise InputError(
                f"--rate {self.rate_hz:g} is not a sampling rate. Give one above 0, up to {MAX_RATE_HZ:g} Hz."
            )
        if self.unit is not None and uv_per_unit(self.unit) is None:
            raise InputError(f"--unit {self.unit!r} is not a unit of voltage. Give V, mV, uV or nV.")
        named = [name for name in self.electrodes or () if name not in UNUSED]
        for place, name in enumerate(named):
            if parse_label(name) is None:
                raise InputError(
                    f"--electrodes: {name!r} is not an electrode. "
                    "Give 10-10 names such as Fp1, pairs such as Fp1-F7, or - for a channel to leave out."
                )
            if parse_label(name) in map(parse_label, named[:place]):
                raise InputError(f"--electrodes names {name} twice. Give each channel its own electrode.")


NO_OPTIONS = ReadOptions()


@dataclass(frozen=True, order=True)
class Annotation:
    """An interval of a recording, in seconds from its start. A point in time has a duration of 0."""

    onset_s: float
    duration_s: float
    text: str

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


@dataclass(frozen=True)
class Channel:
    label: str
    """As the file has it, or `ch1`, `ch2` and so on where it has none."""
    rate_hz: float
    unit: str
    """The unit that values are stored in. Empty where neither the file nor the options give one."""
    rails: tuple[float, float] | None = None
    """The lowest and highest value that the channel can hold, in `unit`."""
    reference: str = ""
    """The reference electrode, in a format that states it apart from the label."""
    may_be_eeg: bool = True
    """False if the file gives the channel another type, such as EOG."""

    @property
    def scale(self) -> float:
        """The factor that gives microvolts, or 1 where the channel holds no voltage."""
        return uv_per_unit(self.unit) or 1.0


class Recording(ABC):
    """An opened file. It holds neither the samples nor a file handle, so there is nothing to close."""

    format: str
    channels: tuple[Channel, ...]
    duration_s: float
    """Gaps included."""
    start_time: datetime | None = None
    """With a time zone: a clock time in a file is taken as this machine's local time."""
    patient_code: str | None = None
    written_by_us: bool = False
    """True for clips and nights, whose annotations come from our detector and are never used as labels."""
    companions: tuple[Path, ...] = ()
    """The files besides `path` that hold its samples or their scale."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self._options = options
        self._warnings: list[str] = []
        self._annotations: list[Annotation] = []
        self._default_placement: tuple[str, ...] | None = None
        self._inverted = False
        self._eeg: dict[int, str] = {}

    @property
    def annotations(self) -> tuple[Annotation, ...]:
        return tuple(self._annotations)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What was assumed, repaired or left out."""
        return tuple(self._warnings)

    @property
    def eeg_channels(self) -> dict[int, str]:
        """The label of each channel in `info`, keyed by its index in `channels`."""
        return dict(self._eeg)

    @property
    def info(self) -> StreamInfo:
        """The EEG channels, on one rate. Raises InputError if there are none, or their unit is unknown."""
        channels = [self.channels[index] for index in self._eeg]
        if not channels or not self.duration_s:
            raise self._error("holds no samples of EEG. Run edge-inspect on it to see what it holds.")
        for channel in channels:
            if uv_per_unit(channel.unit) is None:
                raise self._error(f"does not state the unit of {channel.label!r}. Give --unit V, mV or uV.")
        rails_uv = tuple((c.rails[0] * c.scale, c.rails[1] * c.scale) for c in channels if c.rails)
        if self._inverted:
            rails_uv = tuple((-high, -low) for low, high in rails_uv)
        return StreamInfo(
            device=self.format,
            rate_hz=channels[0].rate_hz,
            labels=tuple(self._eeg.values()),
            rails_uv=rails_uv if len(rails_uv) == len(channels) else None,
        )

    def blocks(self, block_s: float = 60.0) -> Iterator[Samples]:
        """The channels of `info` from the start, at most `block_s` at a time."""
        size = max(1, round(min(block_s, self.duration_s + 1) * self.info.rate_hz))
        with reading(self.path):
            for piece in self._read(list(self._eeg), size):
                for start in range(0, piece.uv.shape[1], size):
                    part = piece.part(start, start + size)
                    yield Samples(np.ascontiguousarray(part.uv), part.lost_before, part.acceleration_g)

    def first_values(self) -> list[list[float]]:
        """Each channel's first five values as stored, in microvolts where it holds a voltage."""
        first = np.empty((len(self.channels), 0))
        with reading(self.path):
            for piece in self._read(range(len(self.channels)), FIRST_VALUES):
                first = np.hstack([first, piece.uv[:, : FIRST_VALUES - first.shape[1]]])
                if first.shape[1] == FIRST_VALUES:
                    break
        values: list[list[float]] = first.tolist()
        return values

    @abstractmethod
    def _read(self, indices: Sequence[int], size: int) -> Iterator[Samples]:
        """These channels in microvolts, in pieces of about `size` samples."""

    def _error(self, message: str) -> InputError:
        return InputError(f"{self.path} {message}")

    def _note_joins(self, count: int) -> None:
        if count:
            self._warnings.append(
                f"Pauses or cuts in the recording: {count}. Its parts are read end to end, as its markers "
                "count time, so clock times after the first are wrong."
            )

    def _set_channels(self, channels: Sequence[Channel]) -> None:
        """Decide which of the channels are EEG, and what they are called."""
        self.channels = tuple(channels)
        labels = self._eeg_labels()
        rates = Counter(channels[index].rate_hz for index in labels)
        rate_hz = max(rates, key=lambda rate: (rates[rate], rate), default=None)
        self._eeg = {index: label for index, label in labels.items() if channels[index].rate_hz == rate_hz}
        if others := [label for index, label in labels.items() if index not in self._eeg]:
            self._warnings.append(f"Left out, since the other EEG is at {rate_hz:g} Hz: {', '.join(others)}.")
        given_rate_hz, given_unit = self._options.rate_hz, self._options.unit
        if given_rate_hz and rate_hz and abs(given_rate_hz - rate_hz) > 1e-6:
            self._warnings.append(f"--rate is ignored: the file states {rate_hz:g} Hz.")
        if given_unit and any(channels[index].scale != uv_per_unit(given_unit) for index in self._eeg):
            self._warnings.append("--unit is ignored where the file states another unit.")

    def _eeg_labels(self) -> dict[int, str]:
        possible = {
            index: _with_reference(channel)
            for index, channel in enumerate(self.channels)
            if channel.may_be_eeg
            and (not channel.unit or uv_per_unit(channel.unit))
            and (parse_label(channel.label) or not _NOT_EEG.search(channel.label))
        }
        named = {index: label for index, label in possible.items() if parse_label(label)}
        given = self._options.electrodes
        # Behind-the-ear channels name no electrodes, so --electrodes may say where they were.
        if given and (
            named != possible or not BEHIND_THE_EAR.keys().isdisjoint(map(channel_name, named.values()))
        ):
            for indices in (list(possible), range(len(self.channels))):
                if len(indices) == len(given):
                    return {i: name for i, name in zip(indices, given, strict=True) if name not in UNUSED}
            if not named:
                raise self._error(
                    f"has {len(possible)} EEG channels, but --electrodes names {len(given)}. "
                    "Name each in file order, with - for one to leave out."
                )
        mastoids = {index: label for index, label in possible.items() if parse_mastoid_label(label)}
        if mastoids and not Wiring([*named.values()]).pairs() and Wiring([*possible.values()]).pairs():
            named = dict(sorted((named | mastoids).items()))
        if named:
            if given:
                self._warnings.append("--electrodes is ignored: the file names its own.")
            return named
        if self._default_placement:
            self._warnings.append(
                f"The file does not name its electrodes, so the board's default placement is assumed: "
                f"{', '.join(self._default_placement)}. Give --electrodes if yours differed."
            )
            return dict(enumerate(self._default_placement))
        if possible:
            self._warnings.append("The file does not name its electrodes. To score it, give --electrodes.")
        return possible


def _with_reference(channel: Channel) -> str:
    """`C3` with the reference `A2` is `C3-A2`. An unknown reference counts as the common one."""
    own = parse_label(channel.label)
    reference = parse_label(channel.reference) or parse_mastoid_label(channel.reference)
    if own and reference and own[1] == reference[1] == COMMON and own != reference:
        return f"{own[0]}-{reference[0]}"
    return channel.label


def require_rate_and_unit(path: Path, rate_hz: float | None, unit: str | None) -> tuple[float, str]:
    """Return both values, or raise one error that names every missing one and its flag."""
    if rate_hz and unit:
        return rate_hz, unit
    missing = []
    if not rate_hz:
        missing.append(("sampling rate", "--rate HZ"))
    if not unit:
        missing.append(("unit", "--unit (V, mV or uV)"))
    facts, flags = zip(*missing, strict=True)
    raise InputError(f"{path} does not state its {' or its '.join(facts)}. Give {' and '.join(flags)}.")


def beside(path: Path, *names: str) -> Path | None:
    """The first of these files that is in the folder of `path`. Case does not matter, as on Windows."""
    for name in filter(None, names):
        if os.path.isfile(path.parent / name):  # noqa: PTH113 - never raises, whatever the name
            return path.parent / name
    with suppress(OSError):
        present = {file.name.casefold(): file for file in path.parent.iterdir()}
        found = (present.get(name.casefold()) for name in names)
        return next((file for file in found if file and file.is_file()), None)
    return None


def numbered_labels(count: int) -> list[str]:
    return [f"ch{number}" for number in range(1, count + 1)]


def local_time(clock: datetime) -> datetime | None:
    try:
        return clock.astimezone()
    except (OverflowError, ValueError, OSError):
        return None
