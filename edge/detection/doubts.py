"""What to make of signal that has long been too quiet, which a fault and PGES both explain."""

import math
from collections.abc import Sequence

import numpy as np

from edge.detection.episode.evidence import RecoveryEvidence
from edge.events import EventKind, OpenConditions, Priority
from edge.signal.montage import Montage
from edge.signal.no_eeg import QUIET_FOR_S
from edge.signal.quality import DOUBTS, Fault

_LONGEST_EXPLAINED_S = 300  # Hardly any PGES lasts longer.
_SUBJECT = "suppression"
_HUM_DETAIL = "There is mains hum, and almost nothing else: the EEG is suppressed, or the leads are floating."
_DEPTH_DETAIL = (
    "The signal is far below the wearer's background: the EEG is suppressed, or the gain has fallen."
)


class DoubtJudge:
    """Ordinarily a doubt is a fault like any other, and too many blind the monitor.

    In a suppression, quiet is expected. It is then doubted only if there is a sign of a fault as well,
    by `implausible_amplitude`, and the suppression goes on being judged.
    """

    def __init__(self, conditions: OpenConditions, montage: Montage) -> None:
        self._conditions = conditions
        self._members = montage.weights != 0
        self._explained_until_t = -math.inf
        self._no_pairs = np.zeros(len(montage.pairs), bool)
        self.doubted = self._no_pairs
        """The pairs that must not be shown as good."""
        self.faults: Sequence[int] = ()
        """The faults to show."""

    @property
    def idle(self) -> bool:
        """A second without any fault, outside a suppression, would change nothing."""
        return self.doubted is self._no_pairs and bool(self.faults) and not any(self.faults)

    def on_second(self, t: float, faults: list[int], suppression: RecoveryEvidence | None) -> list[int]:
        """Returns the faults to raise alarms for: without the doubts, if a suppression explains them."""
        if suppression:
            # The doubts take up to this long to clear once activity is back.
            self._explained_until_t = min(t + QUIET_FOR_S, suppression.onset_s + _LONGEST_EXPLAINED_S)
        doubts = max(faults) in DOUBTS
        if not doubts and self.doubted is self._no_pairs:
            self.faults = faults
            return faults
        explained = t <= self._explained_until_t
        certain = [0 if fault in DOUBTS else fault for fault in faults]
        kind = EventKind.IMPLAUSIBLE_AMPLITUDE
        if not doubts:
            self._conditions.end(kind, t, "The signal is no longer in doubt.", subject=_SUBJECT)
        elif explained and suppression and (sign := _sign_of_fault(faults, suppression)):
            detail = f"{sign} Check the wearer first."
            self._conditions.start(kind, Priority.MEDIUM, t, t - QUIET_FOR_S, detail, subject=_SUBJECT)
        shown = doubts and (not explained or self._conditions.is_open(kind, subject=_SUBJECT))
        self.faults = faults if shown else certain
        channels = [fault in DOUBTS for fault in faults[: self._members.shape[1]]]
        self.doubted = self._members @ channels if shown else self._no_pairs
        return certain if explained else faults


def _sign_of_fault(faults: Sequence[int], suppression: RecoveryEvidence) -> str | None:
    if faults.count(Fault.HUM_ONLY) >= faults.count(Fault.QUIET):
        return _HUM_DETAIL
    return _DEPTH_DETAIL if suppression.far_below_background else None
