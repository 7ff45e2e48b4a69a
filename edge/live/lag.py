"""Notices when the loop cannot keep up with a live source."""

from edge.live.listener import Report

BEHIND_S = 3.0
_CAUGHT_UP_S = 1.5
_STEADY_FOR_S = 5.0
_HOPELESS_BACKLOG_S = 25.0
_KEPT_BACKLOG_S = 15.0


class LagWatch:
    def __init__(self, report: Report, now_s: float) -> None:
        self._report = report
        self._read_at_s = self._late_at_s = now_s
        self._last_signal_s = 0.0

    def seconds_to_skip(self, now_s: float, signal_s: float) -> float:
        """Call after each read, with the signal that it brought.

        A large block is cheaper by the sample, so a backlog is normally scored whole. Only when scoring is
        itself slower than the signal is its older part given up, since a late alert helps nobody.
        """
        waited_s, scored_s = now_s - self._read_at_s, self._last_signal_s
        if waited_s > _CAUGHT_UP_S:
            self._late_at_s = now_s
        if waited_s > BEHIND_S:
            detail = (
                f"Scoring is {waited_s:.0f} s behind, and is catching up. Check the load and the cooling."
            )
            self._report("falling_behind", detail, lag_s=round(waited_s, 1))
        elif now_s - self._late_at_s > _STEADY_FOR_S:
            self._report("falling_behind", "Scoring has caught up.", active=False)
        hopeless = signal_s > _HOPELESS_BACKLOG_S and waited_s > scored_s > BEHIND_S
        skip_s = signal_s - _KEPT_BACKLOG_S if hopeless else 0.0
        self._read_at_s, self._last_signal_s = now_s, signal_s - skip_s
        return skip_s
