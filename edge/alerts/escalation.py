"""When to call the second person, and when to tell them of an answer. It does no I/O and reads no clock.

- They are called once an alarm has sounded for `after_s` without a break.
- While that call is open they get the repeats, and each new alarm at once.
- An alarm's call closes when it stops sounding. If it sounds again, as after a pause, the wait starts afresh.
"""

from collections.abc import Collection, Iterable, Mapping


class Escalation:
    def __init__(self, *, after_s: float) -> None:
        self._after_s = after_s
        self._called: set[str] = set()
        self._not_before_s: dict[str, float] = {}

    @property
    def called(self) -> frozenset[str]:
        """The ids of the alarms for which the call is open."""
        return frozenset(self._called)

    def add(self, ids: Iterable[str]) -> None:
        """The second person has these alarms too."""
        self._called.update(ids)

    def wait_afresh(self, id_: str, now_s: float) -> None:
        """Count this alarm's wait from now, although it was raised earlier."""
        self._not_before_s[id_] = now_s

    def call_if_due(self, sounding_since_s: Mapping[str, float], now_s: float) -> bool:
        """Open the call for every sounding alarm, if one has waited long enough. Returns whether it did."""
        is_due = any(
            now_s - max(since_s, self._not_before_s.get(id_, since_s)) >= self._after_s
            for id_, since_s in sounding_since_s.items()
            if id_ not in self._called
        )
        if is_due:
            self.add(sounding_since_s)
        return is_due

    def close_answered(self, sounding: Collection[str]) -> bool:
        """Close the call for each alarm that no longer sounds. Returns whether there was any."""
        answered = self._called.difference(sounding)
        self._called -= answered
        return bool(answered)
