"""The course of a seizure, as events."""

import math

from edge.detection.ledger import Ledger
from edge.detection.settings import Settings
from edge.events import Priority


class Episode:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger, self._settings = ledger, settings
        self._onset_s: float | None = None
        self._ended_s = -math.inf

    def is_recent(self, t: float) -> bool:
        """Whether `t` falls in or soon after a seizure."""
        return self._onset_s is not None or t - self._ended_s < self._settings.after_seizure_s

    def seizure_began(self, t: float, onset_s: float) -> None:
        self._onset_s = onset_s
        self._ledger.start("seizure", Priority.HIGH, t, onset_s, "Possible seizure. Go to the wearer.")

    def seizure_ended(self, t: float, ended_s: float) -> None:
        self._onset_s, self._ended_s = None, ended_s
        for name in ("prolonged_seizure", "seizure"):
            self._ledger.end(name, t, "The seizure appears to have ended.", ended_s=ended_s)

    def second(self, t: float, *, sighted: bool) -> None:
        if sighted and self._onset_s is not None and t - self._onset_s >= self._settings.prolonged_seizure_s:
            detail = f"The seizure has lasted {self._settings.prolonged_seizure_s / 60:g} minutes."
            self._ledger.start("prolonged_seizure", Priority.HIGH, t, self._onset_s, detail)
