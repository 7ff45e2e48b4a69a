"""Threads and processes on a simulated clock. Each thread is a greenlet, and runs until it waits."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass, field

from greenlet import getcurrent, greenlet

from edge.support.host import WorkStep
from tests.simulated_host import SimulatedHost

_LONGEST_WAKE_S = 0.002


class Killed(BaseException):
    """Unwinds a thread of a dead process. Every wait and every write raises it, so no clean-up has effect."""


@dataclass(eq=False)
class Process:
    dead: bool = False
    exit_status: int | None = None
    signal_handlers: dict[int, Callable] = field(default_factory=dict)
    at_exit: list[Callable[[], None]] = field(default_factory=list)
    """What the system does for a process that has ended, such as closing its files."""


class _Thread(greenlet):
    process: Process
    due_s: float
    condition: Callable[[], object] | None = None
    has_slack = False


class _Worker:
    def __init__(self, host: "Scheduler", step: WorkStep) -> None:
        self._host, self._step = host, step
        self._woken = self._stopped = self._running = False
        self._thread = host.spawn(self._work, host.process)
        self._thread.has_slack = True

    def wake(self) -> None:
        self._woken = True
        if not self._running:
            self._thread.due_s = min(self._thread.due_s, self._host.soon_s())

    def stop(self, timeout_s: float) -> bool:
        self._stopped = True
        self.wake()
        return self._host.wait_until(lambda: not self._running, timeout_s)

    def _work(self) -> None:
        while not self._stopped:
            self._woken, self._running = False, True
            wait_s = self._step()
            self._running = False
            self._host.sleep(0.0 if self._woken else math.inf if wait_s is None else wait_s)


class Scheduler(SimulatedHost):
    """Unlike in its base class, any number of threads can be waiting at once, and a process can be killed."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.timer_slack_s = 0.0
        """A worker that waits 0.1 s or more waits at least this long. It saves ticks in quiet stretches."""
        self._random = random.Random(seed)
        self._threads: list[_Thread] = []
        self._outside = Process()
        self._root = getcurrent()

    @property
    def process(self) -> Process:
        """That of the running thread."""
        return getattr(getcurrent(), "process", self._outside)

    def soon_s(self) -> float:
        """When a thread that is woken now gets to run. It varies, and with it the order of the threads."""
        return self.seconds + self._random.uniform(1e-6, _LONGEST_WAKE_S)

    def spawn(self, function: Callable[[], None], process: Process | None = None) -> _Thread:
        def run() -> None:
            try:
                if not thread.process.dead:
                    function()
            except Killed:
                pass
            finally:
                self._threads.remove(thread)

        thread = _Thread(run, self._root)
        thread.process, thread.due_s = process or self._outside, self.soon_s()
        self._threads.append(thread)
        return thread

    def start_worker(self, name: str, step: WorkStep) -> _Worker:
        return _Worker(self, step)

    def sleep(self, seconds: float) -> None:
        if getcurrent().has_slack and seconds >= 0.1:
            seconds = max(seconds, self.timer_slack_s)
        self._wait(None, seconds)

    def sleep_until(self, at_s: float) -> None:
        self._wait(None, max(0.0, at_s - self.seconds))

    def wait_until(self, condition: Callable[[], object], timeout_s: float) -> bool:
        if not condition():
            self._wait(condition, timeout_s)
        return bool(condition())

    def raise_if_dead(self) -> None:
        if self.process.dead:
            raise Killed

    def end(self, process: Process) -> None:
        """As `kill -9`. Call it from another process."""
        process.dead = True
        for thread in self._threads:
            if thread.process is process:
                thread.due_s = self.seconds
        self.wait_until(lambda: all(thread.process is not process for thread in self._threads), 1.0)
        while process.at_exit:
            process.at_exit.pop()()

    def run(self, function: Callable[[], None]) -> None:
        """Run `function` as a thread, and all the threads that it starts, until it returns."""
        first = self.spawn(function)
        try:
            while not first.dead:
                thread = next((each for each in self._threads if each.condition and each.condition()), None)
                if thread is None:
                    thread = min(self._threads, key=_due_s)
                    self.seconds = max(self.seconds, thread.due_s)
                thread.switch()
        finally:
            while self._threads:
                thread = self._threads[-1]
                thread.process.dead = True
                thread.switch()
                while thread.process.at_exit:
                    thread.process.at_exit.pop()()

    def _wait(self, condition: Callable[[], object] | None, timeout_s: float) -> None:
        self.raise_if_dead()
        thread = getcurrent()
        # A microsecond more, or rounding could leave a thread for ever just short of its time.
        thread.condition, thread.due_s = condition, self.seconds + timeout_s + 1e-6
        self._root.switch()
        thread.condition = None
        self.raise_if_dead()


def _due_s(thread: _Thread) -> float:
    return thread.due_s
