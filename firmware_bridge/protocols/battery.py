"""From a board's battery level to `low_battery` notices."""

from firmware_bridge.stream import Notice

_LOW_PERCENT = 10
_CHARGED_PERCENT = 15


class BatteryWatch:
    def __init__(self, owner: str) -> None:
        """`owner` begins each message, as in `The Muse`."""
        self._owner = owner
        self._low: bool | None = None
        self._percent = 0.0

    def feed(self, percent: float) -> list[Notice]:
        """No notice if the level has hardly changed."""
        low = percent < (_CHARGED_PERCENT if self._low else _LOW_PERCENT)
        if low == self._low and abs(percent - self._percent) < 1:
            return []
        self._low, self._percent = low, percent
        advice = " Take it off before charging it." if low else ""
        return [Notice("low_battery", f"{self._owner}'s battery is at {percent:.0f}%.{advice}", low, percent)]
