"""A thread with a bounded queue that does disk I/O, so that the live loop never waits for a disk."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable

log = logging.getLogger(__name__)

_STALL_TIMEOUT_S = 4.0


class DiskWorker:
    """Runs jobs in order. Each states the memory that it holds, and is refused if the queue has no room."""

    def __init__(self, name: str, *, capacity_bytes: int, on_defect: Callable[[Exception], None]) -> None:
        self._capacity_bytes = capacity_bytes
        self._on_defect = on_defect
        self._jobs: deque[tuple[Callable[[], None], int, float]] = deque()
        self._queued_bytes = 0
        self._progress_at = time.monotonic()
        self._closed = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], None], size_bytes: int, *, urgent: bool = False) -> bool:
        """Queue a job, or return False if there is no room. Urgent jobs may exceed the capacity by 25%."""
        with self._changed:
            limit = self._capacity_bytes * (1.25 if urgent else 1)
            if self._jobs and self._queued_bytes + size_bytes > limit:
                return False
            if not self._jobs:
                self._progress_at = time.monotonic()
            self._jobs.append((job, size_bytes, time.monotonic()))
            self._queued_bytes += size_bytes
            self._changed.notify()
            return True

    @property
    def behind_s(self) -> float:
        """Seconds since the running job was submitted, or 0 if there is none."""
        with self._changed:
            return time.monotonic() - self._jobs[0][2] if self._jobs else 0.0

    @property
    def idle(self) -> bool:
        return not self._jobs

    def close(self) -> bool:
        """Wait for the queue to drain. Returns False if the disk stalls or takes too long."""
        with self._changed:
            self._closed = True
            self._changed.notify()
        deadline = time.monotonic() + 5 * _STALL_TIMEOUT_S
        while self._thread.is_alive() and time.monotonic() < min(
            deadline, self._progress_at + _STALL_TIMEOUT_S
        ):
            self._thread.join(0.1)
        return self.idle

    def _work(self) -> None:
        defect_logged = False
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs or self._closed)
                if not self._jobs:
                    return
                job, size_bytes, _ = self._jobs[0]
            try:
                job()
            except Exception as error:
                if not defect_logged:
                    log.exception("%s failed. This is a defect: please report it.", self._thread.name)
                defect_logged = True
                self._on_defect(error)
            with self._changed:
                self._jobs.popleft()
                self._queued_bytes -= size_bytes
                self._progress_at = time.monotonic()
