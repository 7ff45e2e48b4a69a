"""The count of a night's hours and alerts, for the morning's message. It does no I/O and reads no clock."""

from dataclasses import dataclass, field
from typing import Any

from edge.events import title_of
from edge.support.text import rough_duration


@dataclass
class NightTally:
    """It is stored in the journal as JSON, so that a restart does not lose the night."""

    since: str | None = None
    """The time of day at which the count began, if the clock could be trusted."""
    last_morning: str | None = None
    """The date of the morning before it, once the clock can be trusted."""
    watched_s: float = 0.0
    blind_s: float = 0.0
    standby_s: float = 0.0
    down_s: float = 0.0
    """The part of `blind_s` in which the monitor was not running."""
    down_for_unknown_time: bool = False
    alerts: dict[str, int] = field(default_factory=dict)
    """How many warnings and alarms of each kind began."""

    def add_downtime(self, seconds: float | None) -> None:
        self.down_for_unknown_time |= seconds is None
        self.blind_s += seconds or 0.0
        self.down_s += seconds or 0.0

    def count_alert(self, kind: str, *, resumed: bool) -> None:
        """One that is `resumed` after an interruption has usually been counted before it."""
        if not (resumed and kind in self.alerts):
            self.alerts[kind] = self.alerts.get(kind, 0) + 1

    def describe(self, *, unacknowledged: int) -> str:
        hours = f"watched {rough_duration(self.watched_s)}, blind {rough_duration(self.blind_s)}"
        if self.standby_s >= 1:
            hours += f", in standby {rough_duration(self.standby_s)}"
        sentences = [f"Since {self.since}: {hours}." if self.since else f"{hours.capitalize()}."]
        if self.down_s:
            sentences.append(
                f"For {rough_duration(self.down_s)} of the blind time, the monitor was not running."
            )
        if self.down_for_unknown_time:
            sentences.append("The monitor was also down for an unknown time.")
        counts = ", ".join(f"{count} {title_of(kind).lower()}" for kind, count in self.alerts.items())
        sentences.append(f"Alerts: {counts or 'none'}.")
        if unacknowledged:
            sentences.append(f"Not acknowledged: {unacknowledged}.")
        return " ".join(sentences)

    def figures(self) -> dict[str, Any]:
        seconds = {"watched_s": self.watched_s, "blind_s": self.blind_s, "standby_s": self.standby_s}
        return {key: round(value) for key, value in seconds.items()} | {"alerts": dict(self.alerts)}
