"""Passes what happens on to the listeners, so that the failure of one touches nothing else."""

import logging
from collections.abc import Callable, Sequence

from edge.live.listener import Listener, Report

log = logging.getLogger(__name__)

_MENDED_AFTER_S = 30.0


class Audience:
    def __init__(self, listeners: Sequence[Listener], report: Report, clock: Callable[[], float]) -> None:
        self._listeners = listeners
        self._report = report
        self._clock = clock
        self._failed_at_s: dict[tuple[int, str], float] = {}

    def tell(self, method: str, *arguments: object) -> None:
        """Call a `Listener` method on all. One that fails is reported, and still called the next time."""
        for index, listener in enumerate(self._listeners):
            try:
                getattr(listener, method)(*arguments)
            except Exception as error:
                subject = f"{type(listener).__name__}.{method}"
                if (index, method) not in self._failed_at_s:
                    log.exception("%s failed. This is a defect: please report it.", subject)
                    detail = f"{subject} failed with {type(error).__name__}. Monitoring goes on."
                    self._report("listener_failed", detail, subject=subject)
                self._failed_at_s[index, method] = self._clock()
            else:
                failed_at_s = self._failed_at_s.get((index, method))
                if failed_at_s is not None and self._clock() - failed_at_s > _MENDED_AFTER_S:
                    del self._failed_at_s[index, method]
                    subject = f"{type(listener).__name__}.{method}"
                    self._report("listener_failed", f"{subject} works again.", active=False, subject=subject)
