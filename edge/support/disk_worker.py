"""A worker with a bounded queue that does disk I/O, so that the live loop never waits for a disk."""

import logging
import threading
from collections import deque
from collections.abc import Callable

from edge.support.host import HOST, Host

log = logging.getLogger(__name__)

_STALL_TIMEOUT_S = 4.0


class DiskWorker:
    """Runs jobs in order. Each states the memory that it holds, and is refused if the queue has no room."""

    def __init__(
        self, name: str, *, capacity_bytes: int, on_defect: Callable[[Exception], None], host: Host = HOST
    ) -> None:
        self._name, self._capacity_bytes, self._on_defect, self._host = name, capacity_bytes, on_defect, host
        self._jobs: deque[tuple[Callable[[], None], int, float]] = deque()
        self._queued_bytes = 0
        self._progress_at = host.monotonic_s()
        self._defect_logged = False
        self._lock = threading.Lock()
        self._worker = host.start_worker(name, self._step)

    def submit(self, job: Callable[[], None], size_bytes: int, *, urgent: bool = False) -> bool:
        """Queue a job, or return False if there is no room. Urgent jobs may exceed the capacity by 25%."""
        with self._lock:
            limit = self._capacity_bytes * (1.25 if urgent else 1)
            if self._jobs and self._queued_bytes + size_bytes > limit:
                return False
            if not self._jobs:
                self._progress_at = self._host.monotonic_s()
            self._jobs.append((job, size_bytes, self._host.monotonic_s()))
            self._queued_bytes += size_bytes
        self._worker.wake()
        return True

    @property
    def behind_s(self) -> float:
        """Seconds since the running job was submitted, or 0 if there is none."""
        with self._lock:
            return self._host.monotonic_s() - self._jobs[0][2] if self._jobs else 0.0

    @property
    def idle(self) -> bool:
        return not self._jobs

    def close(self) -> bool:
        """Wait for the queue to drain. Returns False if the disk stalls or takes too long."""
        self._host.wait_until(
            lambda: self.idle or self._host.monotonic_s() - self._progress_at >= _STALL_TIMEOUT_S,
            5 * _STALL_TIMEOUT_S,
        )
        self._worker.stop(_STALL_TIMEOUT_S if self.idle else 0.0)
        return self.idle

    def _step(self) -> float | None:
        with self._lock:
            if not self._jobs:
                return None
            job, size_bytes, _ = self._jobs[0]
        try:
            job()
        except Exception as error:
            if not self._defect_logged:
                log.exception("%s failed. This is a defect: please report it.", self._name)
            self._defect_logged = True
            self._on_defect(error)
        with self._lock:
            self._jobs.popleft()
            self._queued_bytes -= size_bytes
            self._progress_at = self._host.monotonic_s()
            return 0.0 if self._jobs else None
