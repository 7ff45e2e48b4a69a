"""Keeps a defect in one part of the alarms from stopping the other parts."""

import logging
from collections.abc import Callable

from edge.events import EventKind
from edge.live.listener import Report

log = logging.getLogger(__name__)


class DefectGuard:
    """A part that raises is reported as `listener_failed`, until it next runs without raising."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._failing: set[str] = set()

    @property
    def any_failing(self) -> bool:
        return bool(self._failing)

    def run(self, name: str, part: Callable[[], None]) -> None:
        subject = f"Alerts.{name}"
        try:
            part()
        except Exception as error:
            if name not in self._failing:
                self._failing.add(name)
                log.exception("%s failed. This is a defect: please report it.", subject)
                detail = f"{subject} failed with {type(error).__name__}, so an alarm may be missed. Restart."
                self._report(EventKind.LISTENER_FAILED, detail, subject=subject)
        else:
            if name in self._failing:
                self._failing.discard(name)
                self._report(
                    EventKind.LISTENER_FAILED, f"{subject} works again.", active=False, subject=subject
                )
