"""Saves an EDF+ clip of raw signal around each finding or button press, for a clinician to look at."""

import logging
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

import numpy as np

from edge.detection.monitor import Step
from edge.events import Event, EventKind, State, Topic
from edge.labels.verdicts import is_reviewable
from edge.live.listener import Listener, Report, Status
from edge.recordings import Annotation, write_edf
from edge.recordings.night import detector_mark
from edge.recordings.night_files import Floats, serial_number
from edge.support.disk_worker import DiskWorker
from edge.support.files import PRIVATE_FOLDER
from edge.support.host import HOST, Host
from firmware_bridge.stream import Samples, StreamInfo

log = logging.getLogger(__name__)

BEFORE_S = 60.0
AFTER_S = 120.0
NOTICE = "Marks are the detector's, not a person's: never training labels"

_LONGEST_DELAY_S = 30.0
"""`BEFORE_S` counts back from the estimated onset, taken as at most this long before the event."""
_REWRITE_EVERY_S = 30.0
_QUEUE_BYTES = 64 << 20
_SLOW_AFTER_S = 30.0
_CLIP_NAME = re.compile(r"\d+_.*_[0-9a-f]{8}\.edf")
_SEIZURE_CLIP_NAME = re.compile(r".*_seizure_[0-9a-f]{8}\.edf")
"""Also the clip of a prolonged seizure, of a board's own, and of a press of "Seizure now"."""


@dataclass
class _Clip:
    event: Event
    start_t: float
    stop_t: float
    saved_until_t: float = -np.inf


class ClipRecorder(Listener):
    """Saves a clip at once, and rewrites it as more signal arrives, so that a crash loses only its end."""

    def __init__(self, folder: Path, report: Report, *, cap_bytes: int, host: Host = HOST) -> None:
        self._folder, self._report, self._cap_bytes = folder, report, cap_bytes
        self._worker = DiskWorker(
            "Saving a clip", capacity_bytes=_QUEUE_BYTES, on_defect=self._on_failure, host=host
        )
        self._info = StreamInfo("", 1.0, ())
        self._blocks: deque[tuple[int, Floats]] = deque()
        self._events: deque[Event] = deque(maxlen=200)
        self._clips: list[_Clip] = []
        self._start_t = 0.0
        self._position = 0
        self._closing = False

    def on_stream(self, info: StreamInfo, t: float) -> None:
        self._save_due(finishing=True)
        self._info, self._start_t, self._position = info, t, 0
        self._blocks.clear()

    def on_samples(self, samples: Samples, step: Step) -> None:
        # Save before adding this block: its events have not arrived yet, and the clip must not omit them.
        self._save_due()
        needed_t = min([self._t - BEFORE_S - _LONGEST_DELAY_S, *(clip.start_t for clip in self._clips)])
        while len(self._blocks) > 1 and self._blocks[1][0] <= self._sample_at(needed_t):
            self._blocks.popleft()
        self._blocks.append((self._position + samples.lost_before, samples.uv))
        self._position += samples.lost_before + samples.uv.shape[1]

    def on_event(self, event: Event) -> None:
        self._events.append(event)
        if not is_reviewable(event):
            return
        if event.state is State.START:
            since_t = max(event.onset, event.t - _LONGEST_DELAY_S)
        elif event.extra.get("unresolved") or any(event.t < clip.stop_t for clip in self._clips):
            return
        else:
            since_t = event.t
        self._clips.append(_Clip(event, max(since_t - BEFORE_S, self._start_t), event.t + AFTER_S))

    def on_status(self, status: Status) -> None:
        # Save sooner while the monitor is blind, because no more signal may ever arrive.
        self._save_due(every_s=_REWRITE_EVERY_S if status.scoring else 5.0)
        if self._worker.behind_s > _SLOW_AFTER_S:
            self._on_failure(TimeoutError("the disk is not answering"))

    def close(self) -> None:
        self._closing = True
        self._save_due(finishing=True)
        if not self._worker.close():
            log.warning("The disk is not answering: the last clip in %s is incomplete.", self._folder)

    @property
    def _t(self) -> float:
        return self._start_t + self._position / self._info.rate_hz

    def _sample_at(self, t: float) -> int:
        return round((t - self._start_t) * self._info.rate_hz)

    def _save_due(self, *, finishing: bool = False, every_s: float = _REWRITE_EVERY_S) -> None:
        growing = []
        for clip in self._clips:
            complete = finishing or self._t >= clip.stop_t
            if complete or (self._t - clip.saved_until_t >= every_s and self._worker.idle):
                clip.saved_until_t = self._t
                self._submit(replace(clip, stop_t=min(clip.stop_t, self._t)))
            if not complete:
                growing.append(clip)
        self._clips = growing

    def _submit(self, clip: _Clip) -> None:
        start, stop = self._sample_at(clip.start_t), self._sample_at(clip.stop_t)
        blocks = [(first - start, uv) for first, uv in self._blocks]
        job = partial(self._write, clip, self._info, blocks, stop - start, list(self._events))
        if stop > start and not self._worker.submit(job, 8 * len(self._info.labels) * (stop - start)):
            self._on_failure(TimeoutError("the disk is too slow"))

    def _write(
        self,
        clip: _Clip,
        info: StreamInfo,
        blocks: Sequence[tuple[int, Floats]],
        length: int,
        events: Sequence[Event],
    ) -> None:
        uv = np.full((len(info.labels), length), np.nan)
        for first, block in blocks:
            low, high = max(first, 0), min(first + block.shape[1], length)
            if low < high:
                uv[:, low:high] = block[:, low - first : high - first]
        decided = (clip.event.time or datetime.now()).astimezone()  # noqa: DTZ005
        started = (decided - timedelta(seconds=clip.event.t - clip.start_t)).replace(microsecond=0)
        try:
            self._folder.mkdir(PRIVATE_FOLDER, parents=True, exist_ok=True)
            path = self._path_of(clip.event, decided)
            self._make_room(2 * uv.size, keep=path)
            write_edf(path, info, uv, _marks(clip, events), started, private=True)
            self._make_room(path.stat().st_size, keep=path)
        except OSError as error:
            self._on_failure(error)
        else:
            self._report(EventKind.CLIP_FAILED, "Clips are being saved again.", active=False)

    def _path_of(self, event: Event, decided: datetime) -> Path:
        name = f"{decided:%Y-%m-%d_%H%M%S}_{event.event}_{event.id[:8]}.edf"
        clips = self._find_clips()
        number = serial_number(clips[-1]) + 1 if clips else 1
        return next(
            (path for path in clips if path.name.endswith(name)), self._folder / f"{number:04}_{name}"
        )

    def _find_clips(self) -> list[Path]:
        clips = (path for path in self._folder.glob("*.edf") if _CLIP_NAME.fullmatch(path.name))
        return sorted(clips, key=serial_number)

    def _make_room(self, size_bytes: int, *, keep: Path) -> None:
        """Delete the oldest clips that the cap does not hold. A seizure's clip stays, and does not count."""
        others = (path for path in self._find_clips() if not _SEIZURE_CLIP_NAME.fullmatch(path.name))
        sizes = {path: path.stat().st_size for path in others if path != keep}
        excess = sum(sizes.values()) + (0 if _SEIZURE_CLIP_NAME.fullmatch(keep.name) else size_bytes)
        excess -= self._cap_bytes
        for path, size in sizes.items():
            if excess > 0:
                path.unlink()
                excess -= size

    def _on_failure(self, error: Exception) -> None:
        cause = getattr(error, "strerror", None) or error
        detail = f"Cannot save a clip in {self._folder}: {cause}. Check the disk."
        if self._closing:  # the live loop has ended, so an event would reach nobody
            log.warning("%s", detail)
        else:
            self._report(EventKind.CLIP_FAILED, f"{detail} Monitoring goes on.")


def _marks(clip: _Clip, events: Sequence[Event]) -> list[Annotation]:
    marks = [(clip.start_t, NOTICE)]
    for event in events:
        if event.event != EventKind.SUMMARY:
            marks.append((event.t, detector_mark(event)))
        if event.topic is Topic.WEARER and event.state is State.START:
            marks.append((event.onset, f"detector: {event.event} estimated onset"))
    inside = ((t, text) for t, text in marks if clip.start_t <= t <= clip.stop_t + 0.01)
    return [Annotation(min(t, clip.stop_t) - clip.start_t, 0.0, text) for t, text in inside]
