"""A run's outputs: starts them, shows them the state, reports their faults, and closes them."""

import logging
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from edge.alerts.delivery import DeliveryWorker
from edge.alerts.journal_writer import JournalWriter
from edge.alerts.outputs.base import AlarmControls, MonitorState, Output, PageLinks, Receiver, describe_error
from edge.events import EventKind
from edge.live.listener import Report
from edge.support.host import Host

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class OutputState:
    name: str
    fault: str | None
    undelivered: int
    second_person: bool


class OutputSet:
    """Only `drain` and `close` block."""

    def __init__(
        self,
        outputs: Sequence[Output],
        second_person: Sequence[Output],
        journal: JournalWriter,
        report: Report,
        host: Host,
    ) -> None:
        def workers(outputs: Sequence[Output]) -> dict[str, DeliveryWorker]:
            receivers = (output for output in outputs if isinstance(output, Receiver))
            return {receiver.key: DeliveryWorker(receiver, journal, host) for receiver in receivers}

        self.all, self.second_person = [*outputs, *second_person], second_person
        self.first_workers = workers(outputs)
        """By the receiver's key. `workers` has the second person's too."""
        self.workers = self.first_workers | workers(second_person)
        self._report, self._host = report, host
        self._closing = False

    def start(self, controls: AlarmControls) -> None:
        for output in self.all:
            output.start(controls)
        for worker in self.workers.values():
            worker.start()

    def link_page(self, links: PageLinks) -> None:
        for output in self.all:
            output.link_page(links)

    def states(self) -> list[OutputState]:
        states = []
        for output in self.all:
            waiting = self.workers[output.key].undelivered if isinstance(output, Receiver) else 0
            states.append(
                OutputState(output.name, self._fault(output), waiting, output in self.second_person)
            )
        return states

    def show(self, monitor_state: MonitorState) -> None:
        for output in self.all:
            try:
                output.show(monitor_state)
                fault = self._fault(output)
            except Exception as error:  # One broken output must not silence the others.
                fault = describe_error(error)
            if not self._closing:
                name = output.name
                self._report_fault(name, fault and f"{name} is failing. {fault}", f"{name} works again.")
                # A subject of its own, so that it does not hide a later fault.
                self._report_fault(f"{name} quota", output.limitation, f"{name} has its quota again.")

    def drain(self, timeout_s: float) -> None:
        """Deliver what can be delivered in this time, and then no more."""
        self._closing = True
        workers = self.workers.values()
        for worker in workers:
            worker.retry_now()
        self._host.wait_until(lambda: not any(worker.undelivered for worker in workers), timeout_s)
        for worker in workers:
            worker.stop()

    def close(self) -> None:
        with ExitStack() as stack:  # Each is closed even if another fails to.
            for output in self.all:
                stack.callback(output.close)

    def warn_of_undelivered(self, *, journalled: bool) -> None:
        outcome = "and wait for the next run" if journalled else "and the journal could not keep them"
        for worker in self.workers.values():
            if count := worker.undelivered:
                log.warning("%d event(s) did not reach %s, %s.", count, worker.receiver.name, outcome)

    def _fault(self, output: Output) -> str | None:
        return output.fault or (self.workers[output.key].fault if isinstance(output, Receiver) else None)

    def _report_fault(self, subject: str, fault: str | None, recovery: str) -> None:
        self._report(EventKind.OUTPUT_FAILED, fault or recovery, active=bool(fault), subject=subject)
