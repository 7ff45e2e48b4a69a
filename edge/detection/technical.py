"""Technical alarms: whatever stops or degrades monitoring becomes an event that names its cause."""

from collections import Counter, deque
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from edge.detection.ledger import Ledger
from edge.detection.settings import Settings
from edge.events import Priority
from edge.signal.quality import Fault

_RECENT_S = 10
_BAD_OF_RECENT_S = 3
_REFILL_MARGIN_S = 5
_IMPLAUSIBLE_FOR_S = 8
_DESCRIPTIONS = {
    Fault.ERRATIC: "swinging by many millivolts",
    Fault.MAINS: "swamped by mains hum",
    Fault.FLAT: "flat",
    Fault.RAILED: "railed",
    Fault.MISSING: "missing",
}


def describe_faults(faults: Sequence[int]) -> str | None:
    """Why a second is unusable, such as `6 channels railed, 2 flat`."""
    counts = Counter(Fault(fault) for fault in faults if fault).most_common()
    if not counts:
        return None
    if counts[0][0] is Fault.MISSING and len(counts) == 1:
        return "samples are missing"
    parts = [f"{count} {_DESCRIPTIONS[fault]}" for fault, count in counts]
    return f"too few good channels ({', '.join(parts)})"


class SightWatch:
    """`signal_lost` lasts until scoring resumes, so that a link that flickers cannot pass for healthy."""

    def __init__(self, ledger: Ledger, settings: Settings, window_s: float) -> None:
        self._ledger, self._settings = ledger, settings
        self._refill_s = window_s + _REFILL_MARGIN_S
        self._blind_since: float | None = None
        self._faulty_s = 0

    @property
    def blind(self) -> bool:
        return self._blind_since is not None

    def sighted(self, t: float) -> None:
        if self._blind_since is not None:
            self._blind_since, self._faulty_s = None, 0
            self._ledger.end("signal_gap", t, "Scoring has resumed.")
            self._ledger.end("signal_lost", t, "The signal is back, and scoring has resumed.")

    def silent(self, last_t: float, silent_s: float, cause: str | None, *, urgent: bool) -> None:
        """No samples have come since `last_t`."""
        if silent_s < self._settings.signal_lost_s:
            return
        since = self._blind_since = last_t if self._blind_since is None else self._blind_since
        cause = cause or "no samples are arriving"
        self._lost(last_t + self._settings.signal_lost_s, cause, urgent=urgent)
        if last_t + silent_s - since >= self._settings.signal_lost_urgent_s:
            self._lost(since + self._settings.signal_lost_urgent_s, cause, urgent=urgent, overdue=True)

    def unsighted(self, t: float, cause: str | None, *, urgent: bool) -> None:
        """The second that ends at `t` had no score. With no cause, good signal is refilling the window."""
        since = self._blind_since = t - 1 if self._blind_since is None else self._blind_since
        self._faulty_s += cause is not None
        blind_s = t - since if cause else t - since - self._refill_s
        if (cause and self._faulty_s >= self._settings.signal_lost_s) or (not cause and blind_s >= 0):
            overdue = blind_s >= self._settings.signal_lost_urgent_s
            self._lost(t, cause or "the signal keeps dropping out", urgent=urgent, overdue=overdue)
        elif not cause and not self._ledger.opened("signal_lost"):
            detail = "A gap was too long to bridge. Scoring resumes after one whole window."
            self._ledger.start("signal_gap", Priority.LOW, t, since, detail)

    def _lost(self, t: float, cause: str, *, urgent: bool, overdue: bool = False) -> None:
        assert self._blind_since is not None
        if urgent:
            lead = "No usable signal during or after a seizure"
        else:
            lead = f"No usable signal for {t - self._blind_since:.0f} s" if overdue else "No usable signal"
        priority = Priority.HIGH if urgent or overdue else Priority.MEDIUM
        detail = f"{lead}: {cause.rstrip('.')}. Check the wearer, the leads and the board."
        self._ledger.start("signal_lost", priority, t, self._blind_since, detail, cause=cause)


class ElectrodeWatch:
    """Quick to name a bad electrode and slow to clear it, so that a loose one does not chatter."""

    def __init__(self, ledger: Ledger, settings: Settings, names: Sequence[str], channels: int) -> None:
        self._ledger, self._settings = ledger, settings
        self._names, self._channels = names, channels
        self._recent: dict[int, deque[tuple[float, int]]] = {}

    def second(self, t: float, faults: Sequence[int]) -> None:
        if not self._recent and not any(faults):
            return
        if all(faults[: self._channels]):
            return  # No electrode is to blame when all fail; that is `signal_lost`.
        for row, fault in enumerate(faults):
            if fault:
                self._recent.setdefault(row, deque(maxlen=_BAD_OF_RECENT_S)).append((t, fault))
        for row, recent in list(self._recent.items()):
            name = self._names[row]
            if t - recent[-1][0] >= self._settings.electrode_recovery_s:
                del self._recent[row]
                detail = f"{name} is good again."
                self._ledger.end("bad_electrode", t, detail, ended_s=recent[-1][0], electrode=name)
            elif faults[row] and len(recent) == _BAD_OF_RECENT_S and t - recent[0][0] < _RECENT_S:
                fault = Fault(Counter(fault for _, fault in reversed(recent)).most_common(1)[0][0])
                cure = "Check its contact and its lead" if row < self._channels else "Its ends may be bridged"
                detail = f"{name} is {_DESCRIPTIONS[fault]}, and is left out. {cure}."
                extra = {"electrode": name, "fault": fault.name.lower()}
                self._ledger.start("bad_electrode", Priority.MEDIUM, t, recent[0][0] - 1, detail, **extra)


class LossWatch:
    """Short gaps are bridged so that scoring goes on, but many of them distort what is scored."""

    def __init__(self, ledger: Ledger, settings: Settings, rate: Fraction, channels: Sequence[int]) -> None:
        self._ledger, self._settings = ledger, settings
        self._samples, self._seconds = rate.as_integer_ratio()
        self._channels = list(channels)
        self._received = 0
        self._missing: Counter[int] = Counter()
        self._recent: deque[tuple[float, float]] = deque()
        self._heavy_s: float | None = None

    def count(self, uv: NDArray[np.float64]) -> None:
        first, self._received = self._received, self._received + uv.shape[1]
        if np.isnan(uv[self._channels[0]]).any():
            absent = first + np.flatnonzero(np.isnan(uv[self._channels]).all(axis=0))
            self._missing.update((absent * self._seconds // self._samples + 1).tolist())

    def second(self, t: float, second: int, *, sighted: bool) -> None:
        if not (self._missing or self._recent or self._heavy_s):
            return
        if (missing := self._missing.pop(second, 0)) and sighted:
            self._recent.append((t, missing * self._seconds / self._samples))
        while self._recent and t - self._recent[0][0] >= _RECENT_S:
            self._recent.popleft()
        share = sum(lost_s for _, lost_s in self._recent) / _RECENT_S
        # One gap alone, even across the edge of two seconds, is not a poor link.
        if share > self._settings.sample_loss_share and len(self._recent) >= _BAD_OF_RECENT_S:
            self._heavy_s = t
            detail = (
                f"{share:.0%} of the last {_RECENT_S} s was lost in short gaps, so scores are less reliable. "
                "Move the receiver closer, and check the battery."
            )
            self._ledger.start("sample_loss", Priority.MEDIUM, t, self._recent[0][0] - 1, detail)
        elif self._heavy_s and sighted and t - self._heavy_s >= self._settings.electrode_recovery_s:
            self._ledger.end("sample_loss", t, "Few samples are being lost now.", ended_s=self._heavy_s)
            self._heavy_s = None


class AmplitudeWatch:
    """A wrong gain or unit leaves the signal looking alive, while every limit in µV is off."""

    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger, self._settings = ledger, settings
        self._implausible = False
        self._contrary_s = 0

    def second(self, t: float, level_uv: float, *, after_seizure: bool) -> None:
        """Takes the median channel's standard deviation. After a seizure, a low one may be suppression."""
        if level_uv < (self._settings.plausible_low_uv if after_seizure else self._settings.flat_uv):
            return
        implausible = not self._settings.plausible_low_uv <= level_uv <= self._settings.plausible_high_uv
        self._contrary_s = self._contrary_s + 1 if implausible != self._implausible else 0
        if self._contrary_s < (_IMPLAUSIBLE_FOR_S if implausible else self._settings.electrode_recovery_s):
            return
        self._implausible, self._contrary_s = implausible, 0
        if implausible:
            detail = (
                f"The amplitude is implausible for EEG: a typical channel varies by {level_uv:.3g} µV. "
                "Check the gain, the unit and the reference electrode."
            )
            self._ledger.start("implausible_amplitude", Priority.MEDIUM, t, t - _IMPLAUSIBLE_FOR_S, detail)
        else:
            self._ledger.end("implausible_amplitude", t, "The amplitude is plausible again.")
