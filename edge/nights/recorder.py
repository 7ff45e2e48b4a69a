"""`edge-run --record`: the listener that queues samples and events for the thread that writes the night."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from edge.detection.monitor import Step
from edge.detection.technical import describe_fault
from edge.events import ConditionTracker, Event, EventKind, Priority, Topic
from edge.live.listener import Listener, Report, Status
from edge.model.folder import CARD_FILE, Model, sha256
from edge.nights.writer import NightWriter, describe_disk_error, prepare_root
from edge.recordings.night import JUMP_S, evening_of
from edge.recordings.night_files import (
    NO_STREAM,
    BlindCause,
    ClockReading,
    LogEntry,
    LoggedEvent,
    Manifest,
    RecordedModel,
    samples_per_record,
)
from edge.signal.quality import Fault
from edge.support.disk_worker import DiskWorker
from edge.support.host import HOST, Host
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

_QUEUE_BYTES = 16 << 20
_JOB_BYTES = 1024
_SLOW_AFTER_S = 5.0
_READ_CLOCK_EVERY_S = 60.0
_NO_SAMPLES_AFTER_S = 2.0
_SHORTEST_CAUSE_S = 5.0
"""A cause of blind time is not replaced sooner, so that two faults in turn cannot flood the log."""
_SHORTEST_NIGHT_S = 3600.0
_LONGEST_NIGHT_S = 25 * 3600.0
_CARRIED_OVER = (EventKind.SIGNAL_LOST, EventKind.BAD_ELECTRODE, EventKind.SETTLING)
"""If one of these is open when a new night begins, its start is logged again in that night."""
_MOST_WAITING_EVENTS = 5000

NO_SAMPLES = "no samples are arriving"


class Recorder(Listener):
    """Records a run as one night. A new night begins after noon, and when the board's channels change.

    Until its first sample, a night has only a log, which records the wait as blind time.
    An unusable folder never stops the monitor. It is reported, and tried again as more signal arrives.
    """

    def __init__(
        self,
        root: Path,
        report: Report,
        *,
        cap_bytes: int,
        models: Sequence[Model] = (),
        silent: bool = False,
        state: Path | None = None,
        host: Host = HOST,
    ) -> None:
        self._root, self._report, self._cap_bytes, self._silent = root, report, cap_bytes, silent
        self._state = str(state.absolute()) if state else None
        self._models = [(model, _describe(model)) for model in models]
        self._host = host
        self._worker = DiskWorker(
            "The recorder", capacity_bytes=_QUEUE_BYTES, on_defect=self._on_defect, host=host
        )
        self._night: NightWriter | None = None
        self._info = NO_STREAM
        self._conditions = ConditionTracker()
        self._position = 0
        self._start_t = 0.0
        self._began_at = self._sampled_at = self._host.elapsed_s()
        self._noon_passed = self._unsynced = False
        self._waiting: list[LogEntry] | None = None
        """The log so far, while the night has had no sample."""
        self._begin_waiting(0.0)
        self._worker.submit(self._check_root, _JOB_BYTES)  # Report a bad folder at once.

    def on_stream(self, info: StreamInfo, t: float) -> None:
        if self._waiting is None:
            self._end_night()
            self._begin_waiting(t)
        waited_s = self._host.elapsed_s() - self._began_at
        entries = [_retimed(entry, t, entry.elapsed_s - waited_s) for entry in self._waiting or ()]
        self._info, self._start_t, self._position, self._waiting = info, t, 0, None
        self._began_at = self._sampled_at = self._began_at + waited_s
        self._reading = self._read_clock()
        manifest = self._manifest(info, t)
        self._night = self._night or self._new_writer(manifest)
        self._cause, self._looked_t = BlindCause(t, 0.0, None), t
        ended = [self._cause] if any(isinstance(each, BlindCause) for each in entries) else []
        job = partial(self._night.begin_signal, manifest, [*entries, *ended, self._reading])
        self._unsynced = True
        self._worker.submit(job, 0, urgent=True)

    def on_samples(self, samples: Samples, step: Step) -> None:
        if self._waiting is not None:
            samples = self._resume(samples)
        elif self._night_is_over(self._position / self._info.rate_hz):
            samples, step = self._begin_next_night(samples, step)
        first = self._position + samples.lost_before
        self._position = first + samples.uv.shape[1]
        self._sampled_at, self._unsynced = self._host.elapsed_s(), True
        if self._night and not self._submit_samples(self._night, first, samples, step):
            self._report_slow("The disk is too slow, and signal is being dropped from the recording.")

    def on_event(self, event: Event) -> None:
        if event.event in _CARRIED_OVER or (event.topic is Topic.WEARER and not event.is_moment):
            self._conditions.observe(event)
        entry = LoggedEvent(event, self._host.elapsed_s() - self._began_at)
        if self._waiting is None:
            self._log(entry)
        elif len(self._waiting) < _MOST_WAITING_EVENTS:
            # The monitor's `t` stands still while no samples come.
            self._log(_retimed(entry, self._waiting_since_t, entry.elapsed_s))

    def on_status(self, status: Status) -> None:
        if self._worker.behind_s > _SLOW_AFTER_S:
            self._report_slow("The disk is slow, so the recording is held in memory.")
        elif self._worker.idle:
            self._report(EventKind.RECORDING_SLOW, "The disk keeps up again.", active=False)
        last, reading = self._reading, self._read_clock()
        began_with_backlog = last.t == self._start_t and reading.t - last.t > reading.elapsed_s + 1
        if (
            began_with_backlog
            or reading.elapsed_s - last.elapsed_s >= _READ_CLOCK_EVERY_S
            or reading.t - last.t >= _READ_CLOCK_EVERY_S
            or abs(reading.origin_s - last.origin_s) >= JUMP_S
            or reading.synchronized != last.synchronized
        ):
            steady = abs(reading.origin_s - last.origin_s) < JUMP_S
            self._noon_passed |= steady and evening_of(reading.time) != evening_of(last.time)
            self._reading = reading
            self._log(reading)
        if self._host.elapsed_s() - self._sampled_at > _NO_SAMPLES_AFTER_S:
            self._on_silence(reading)
        self._log_cause(status)
        if self._night and self._unsynced and self._host.elapsed_s() - self._sampled_at > 1:
            self._unsynced = not self._worker.submit(self._night.sync, _JOB_BYTES, urgent=True)

    def close(self) -> None:
        self._end_night()
        if not self._worker.close():
            log.warning("The disk is not answering: the end of the recording in %s is lost.", self._root)

    def _check_root(self) -> None:
        try:
            prepare_root(self._root)
        except OSError as error:
            self._on_disk_state(describe_disk_error(error))

    def _manifest(self, info: StreamInfo, t: float) -> Manifest:
        models = tuple(
            replace(described, thresholds=asdict(model.for_channels(info.labels).card.thresholds))
            for model, described in self._models
        )
        return Manifest(info, self._reading.time, t, self._silent, self._state, models=models)

    def _new_writer(self, manifest: Manifest) -> NightWriter:
        return NightWriter(
            self._root,
            manifest,
            cap_bytes=self._cap_bytes,
            host=self._host,
            on_disk_state=self._on_disk_state,
            on_loss=self._on_loss,
        )

    def _begin_waiting(self, t: float) -> None:
        self._waiting, self._waiting_since_t = [], t
        self._began_at, self._noon_passed = self._host.elapsed_s(), False
        self._reading = ClockReading(t, 0.0, self._host.now(), self._host.synchronized())
        self._log(self._reading)
        self._cause, self._looked_t = BlindCause(t, 0.0, None), -math.inf
        for event in [each.starts[0] for each in self._conditions.open.values()]:
            self._log(LoggedEvent(replace(event, t=t), 0.0))

    def _on_silence(self, reading: ClockReading) -> None:
        """Keep beginning new nights while the board is off, so that several days do not become one night."""
        if self._night_is_over(reading.elapsed_s):
            self._end_night()
            self._begin_waiting(reading.t)
        if self._waiting is not None and self._night is None:
            self._night = self._new_writer(self._manifest(NO_STREAM, self._waiting_since_t))
            for entry in self._waiting:
                self._worker.submit(partial(self._night.add_line, entry), _JOB_BYTES, urgent=True)
            self._log(self._read_clock())

    def _log_cause(self, status: Status) -> None:
        """Look once a second. A cause stands until another replaces it, or until the monitor sees again."""
        now, last = self._read_clock(), self._cause
        if abs(now.t - self._looked_t) < 1:
            return
        self._looked_t = now.t
        silent = self._host.elapsed_s() - self._sampled_at > _NO_SAMPLES_AFTER_S
        lost = any(event.event == EventKind.SIGNAL_LOST for event in self._conditions.lasting())
        if status.silence_cause or silent:
            cause: str | None = status.silence_cause or NO_SAMPLES
        else:
            cause = (_fault_of_leads(status) or last.cause) if lost or not status.scoring else None
        too_soon = cause and last.cause and now.t - last.t < _SHORTEST_CAUSE_S
        if cause != last.cause and not too_soon:
            self._cause = BlindCause(now.t, now.elapsed_s, cause)
            self._log(self._cause)

    def _resume(self, samples: Samples) -> Samples:
        """Begin the signal of a night that began during a gap, on a whole second of the stream."""
        position = self._position + samples.lost_before
        lost_before = position % samples_per_record(self._info.rate_hz)
        self.on_stream(self._info, self._start_t + (position - lost_before) / self._info.rate_hz)
        return replace(samples, lost_before=lost_before)

    def _submit_samples(self, night: NightWriter, first: int, samples: Samples, step: Step) -> bool:
        job = partial(night.add_samples, first, samples, step)
        return self._worker.submit(job, samples.uv.nbytes + _JOB_BYTES)

    def _night_is_over(self, length_s: float) -> bool:
        shortest_s = _SHORTEST_NIGHT_S if self._waiting is None else 0.0
        due = length_s >= _LONGEST_NIGHT_S or (self._noon_passed and length_s >= shortest_s)
        return due and not any(event.topic is Topic.WEARER for event in self._conditions.lasting())

    def _begin_next_night(self, samples: Samples, step: Step) -> tuple[Samples, Step]:
        """Start a new night within this block if possible, and return the part of the block still to record.

        The cut falls on a whole second, so that a scan of the new night scores the same windows as the
        monitor did.
        """
        cut = -self._position % samples_per_record(self._info.rate_hz)
        if not self._night or samples.lost_before or cut >= samples.uv.shape[1]:
            return samples, step
        cut_t = self._start_t + (self._position + cut) / self._info.rate_hz
        hops = int((step.t <= cut_t + 1e-6).sum())
        self._submit_samples(self._night, self._position, *_part(samples, step, slice(cut), slice(hops)))
        self._position += cut
        self.on_stream(self._info, cut_t)
        return _part(samples, step, slice(cut, None), slice(hops, None))

    def _end_night(self) -> None:
        if self._night:
            self._log(replace(self._read_clock(), closing=True))
            self._worker.submit(self._night.close, 0, urgent=True)
        self._night = None

    def _read_clock(self) -> ClockReading:
        now = self._host.elapsed_s()
        t = self._start_t + self._position / self._info.rate_hz
        if self._waiting is not None:
            t = self._waiting_since_t + now - self._began_at
        elif now - self._sampled_at > _NO_SAMPLES_AFTER_S:
            t += now - self._sampled_at
        return ClockReading(t, now - self._began_at, self._host.now(), self._host.synchronized())

    def _log(self, entry: LogEntry) -> None:
        if self._waiting is not None:
            self._waiting.append(entry)
        if self._night:
            self._unsynced = True
            self._worker.submit(partial(self._night.add_line, entry), _JOB_BYTES, urgent=True)

    def _report_slow(self, detail: str) -> None:
        self._report(EventKind.RECORDING_SLOW, f"{detail} Monitoring goes on.")

    def _on_disk_state(self, problem: str | None) -> None:
        if problem is None:
            self._report(EventKind.RECORDING_FAILED, "Recording has resumed.", active=False)
        else:
            self._report(
                EventKind.RECORDING_FAILED, f"Cannot record to {self._root}: {problem} Monitoring goes on."
            )

    def _on_loss(self, night: Path) -> None:
        detail = (
            f"The size cap is deleting the reviewed night {night.name}'s EEG, except around its episodes. "
            "To keep whole nights, move them elsewhere or raise --record-cap-gb."
        )
        for active in (True, False):
            self._report(
                EventKind.NIGHT_DELETED, detail, active=active, priority=Priority.LOW, subject=night.name
            )

    def _on_defect(self, error: Exception) -> None:
        self._on_disk_state(f"{type(error).__name__} in the recorder.")


def _fault_of_leads(status: Status) -> str | None:
    """The leads' commonest fault, if most pairs are bad."""
    snapshot = status.snapshot() if 2 * status.good_pairs < status.pairs else None
    faults = Counter(Fault[name.upper()] for name in (snapshot.electrodes.values() if snapshot else ()))
    del faults[Fault.GOOD], faults[Fault.MISSING]
    return describe_fault(faults.most_common(1)[0][0]) if faults else None


def _retimed(entry: LogEntry, start_t: float, elapsed_s: float) -> LogEntry:
    t = start_t + elapsed_s
    if not isinstance(entry, LoggedEvent):
        return replace(entry, t=t, elapsed_s=elapsed_s)
    return LoggedEvent(replace(entry.event, t=t, onset=entry.event.onset + t - entry.event.t), elapsed_s)


def _describe(model: Model) -> RecordedModel:
    card, hashes = model.card, dict(model.card.files)
    with suppress(OSError):  # the model is in memory, and runs even if its folder has gone since
        hashes[CARD_FILE] = sha256((model.folder / CARD_FILE).read_bytes())
    return RecordedModel(
        card.task, card.architecture, model.name, hashes, model.sensitivity, asdict(card.thresholds)
    )


def _part(samples: Samples, step: Step, which: slice, hops: slice) -> tuple[Samples, Step]:
    acceleration_g = None if samples.acceleration_g is None else samples.acceleration_g[:, which]
    scores = {name: values[hops] for name, values in step.scores.items()}
    return Samples(samples.uv[:, which], 0, acceleration_g), Step([], step.t[hops], scores)
