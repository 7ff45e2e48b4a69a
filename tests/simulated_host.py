"""A `Host` with no threads and no real time: the test moves the clock, and the workers' steps run in turn."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from edge.support.host import Host, WorkStep


@dataclass(eq=False)
class SimulatedWorker:
    host: "SimulatedHost"
    name: str
    step: WorkStep
    due_s: float
    running: bool = False

    def wake(self):
        self.due_s = min(self.due_s, self.host.seconds)

    def stop(self, timeout_s):
        if self in self.host.workers:
            self.host.workers.remove(self)
        return not self.running


class SimulatedHost(Host):
    """A step may call `sleep` to take time, as a slow receiver does. The other workers run meanwhile."""

    def __init__(self, start=datetime(2026, 3, 7, 22, 30, tzinfo=UTC)):
        self.seconds = 0.0
        self.origin = start
        """The time of day at second 0. Move it to make the wall clock jump."""
        self.is_synchronized = True
        self.workers = []
        self._boots, self._booted_s = 0, 0.0

    def monotonic_s(self):
        return self.seconds - self._booted_s

    elapsed_s = monotonic_s

    def now(self):
        return self.origin + timedelta(seconds=self.seconds)

    def synchronized(self):
        return self.is_synchronized

    def boot_id(self):
        return f"boot {self._boots}"

    def start_worker(self, name, step):
        self.workers.append(SimulatedWorker(self, name, step, self.seconds))
        return self.workers[-1]

    def start_program(self, arguments, stdin, **options):
        """The real program runs to its end, in no simulated time."""
        program = super().start_program(arguments, stdin, **options)
        Host().wait_until(lambda: program.status is not None, 60)
        return program

    def wait_until(self, condition, timeout_s):
        deadline_s = self.seconds + timeout_s
        while not condition():
            due = [each for each in self.workers if each.due_s <= deadline_s and not each.running]
            if not due:
                self.seconds = max(self.seconds, deadline_s)
                return bool(condition())
            self._run(min(due, key=lambda worker: worker.due_s))
        return True

    def sleep(self, seconds):
        self.wait_until(lambda: False, seconds)

    def kill(self, *listeners):
        """As `kill -9`: no step runs again, so closing the listeners only releases their files and locks."""
        self.workers.clear()
        seconds = self.seconds
        for listener in listeners:
            listener.close()
        self.seconds = seconds

    def reboot(self):
        self._boots, self._booted_s = self._boots + 1, self.seconds

    def _run(self, worker):
        self.seconds = max(self.seconds, worker.due_s)
        worker.running, worker.due_s = True, math.inf
        wait_s = worker.step()
        worker.running = False
        if wait_s is not None:
            # Each step takes a microsecond, or rounding could leave a worker for ever just short of its time.
            worker.due_s = min(worker.due_s, self.seconds + wait_s + 1e-6)
