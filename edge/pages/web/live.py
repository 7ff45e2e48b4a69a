"""`edge-run --web`: a listener that keeps the monitor's latest state, and serves it to browsers that poll."""

import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from edge.detection.results import Snapshot, Step
from edge.events import Event, EventKind, Priority, State
from edge.live.listener import Listener, Report, Status
from edge.pages.markup import Html, asset, page
from edge.pages.web.access import Access
from edge.pages.web.server import PageRequest, PageResponse, PageServer
from firmware_bridge.stream import Samples, StreamInfo

if TYPE_CHECKING:
    from edge.alerts import Alerts

_SCORE_HISTORY_S = 300
_MOST_EVENTS = 40
_VIEWER_TIMEOUT_S = 5.0
"""Snapshots of the EEG cost time in the live loop, so they stop this long after a browser's last poll."""
_SNAPSHOT_EVERY_S = 0.2
_SHOWN_RATE_HZ = 100
_DOUBLE_PRESS_S = 3.0


class LivePage(Listener):
    """The `on_` methods run on the live loop's thread, and `_answer` on the server's request threads."""

    def __init__(
        self,
        access: Access | None,
        report: Report,
        *,
        alarms: "Alerts | None" = None,
        thresholds: Mapping[str, float] | None = None,
        source: str = "",
    ) -> None:
        self._report, self._alarms, self._source = report, alarms, source
        self._thresholds = dict(thresholds or {})
        self._lock = threading.Lock()
        self._info: StreamInfo | None = None
        self._status: Status | None = None
        self._snapshot: Snapshot | None = None
        self._events: deque[Event] = deque(maxlen=_MOST_EVENTS)
        self._open_events: dict[tuple[str, str], Event] = {}
        self._settling = False
        self._peaks: dict[str, dict[int, float]] = {}
        self._status_at = time.monotonic()
        self._polled_at = self._snapshot_at = self._marked_at = -math.inf
        self.server: PageServer | None = None
        if access:
            self.serve(access)

    def serve(self, access: Access) -> PageServer:
        """Start serving a page that was made without `access`. If it raises InputError, it may be retried."""
        self.server = PageServer(self._answer, access)
        return self.server

    def on_stream(self, info: StreamInfo, t: float) -> None:
        self._info = info

    def on_samples(self, samples: Samples, step: Step) -> None:
        with self._lock:
            for name, values in step.scores.items():
                peaks, scored = self._peaks.setdefault(name, {}), np.isfinite(values)
                for t, value in zip(step.t[scored].tolist(), values[scored].tolist(), strict=True):
                    peaks[int(t)] = max(value, peaks.get(int(t), 0.0))
                while len(peaks) > _SCORE_HISTORY_S:
                    del peaks[next(iter(peaks))]

    def on_event(self, event: Event) -> None:
        with self._lock:
            if event.event == EventKind.SETTLING:
                self._settling = event.state is State.START
            elif event.state is State.END:
                self._open_events.pop(event.condition, None)
            elif event.priority is not Priority.LOW or event.event == EventKind.SIGNAL_LOST:
                self._open_events[event.condition] = event
            if (event.event, event.state) != (EventKind.MARKED_SEIZURE, State.END):
                self._events.append(event)

    def on_status(self, status: Status) -> None:
        now = time.monotonic()
        if now - self._polled_at > _VIEWER_TIMEOUT_S:
            self._snapshot = None
        elif now - self._snapshot_at >= _SNAPSHOT_EVERY_S:
            self._snapshot, self._snapshot_at = status.snapshot(), now
        self._status, self._status_at = status, now

    def close(self) -> None:
        if self.server:
            self.server.close()

    def _answer(self, request: PageRequest) -> PageResponse | None:
        match request.route:
            case "GET /":
                return PageResponse(page("eeg-edge", Html(asset("live.html")), script="live.js"))
            case "GET /state":
                self._polled_at = time.monotonic()
                return PageResponse.json(self._state())
            case "POST /mark":
                self._mark_seizure()
            case "POST /acknowledge" if self._alarms:
                self._alarms.acknowledge(by="page")
            case "POST /pause" if self._alarms:
                timed = "duration_s" in request.values
                self._alarms.pause(request.number("duration_s") if timed else None, by="page")
            case "POST /resume" if self._alarms:
                self._alarms.resume(by="page")
            case _:
                return None
        return PageResponse.json({})

    def _mark_seizure(self) -> None:
        with self._lock:
            if time.monotonic() - self._marked_at < _DOUBLE_PRESS_S:
                return
            self._marked_at = time.monotonic()
        for active in (True, False):
            self._report(
                EventKind.MARKED_SEIZURE,
                "Somebody pressed “Seizure now”.",
                active=active,
                priority=Priority.LOW,
            )

    def _state(self) -> dict[str, Any]:
        status, snapshot, info = self._status, self._snapshot, self._info
        with self._lock:
            events, lasting = list(self._events), list(self._open_events.values())
            peaks = {name: list(each.items()) for name, each in self._peaks.items()}
        return {
            "source": self._source or (info.device if info else ""),
            "age_s": round(time.monotonic() - self._status_at, 1),
            "status": status and _status_json(status),
            "window": snapshot and _window_json(snapshot),
            "history_s": _SCORE_HISTORY_S,
            "scores": {name: [(t, round(p, 3)) for t, p in each] for name, each in peaks.items()},
            "thresholds": self._thresholds,
            "events": [event.to_json() for event in reversed(events)],
            "lasting": [event.to_json() for event in lasting],
            "settling": self._settling,
            "alarm": self._alarms and self._alarms.alarm_state().to_json(),
        }


def _status_json(status: Status) -> dict[str, Any]:
    return {
        "t": status.t,
        "scoring": bool(status.scoring),
        "scores": {name: float(value) for name, value in status.scores.items() if math.isfinite(value)},
        "good_pairs": int(status.good_pairs),
        "pairs": status.pairs,
        "measured_rate_hz": status.measured_rate_hz,
        "lost_samples": status.lost_samples,
    }


def _window_json(snapshot: Snapshot) -> dict[str, Any]:
    # Decimate in phase with the start of the signal, so that the trace does not flicker as it scrolls.
    step = max(round(snapshot.rate_hz / _SHOWN_RATE_HZ), 1)
    first = round(snapshot.t * snapshot.rate_hz) - snapshot.filtered_uv.shape[1]
    uv = np.nan_to_num(snapshot.filtered_uv[:, -first % step :: step].astype(np.float64))
    influence = snapshot.influence
    return {
        "t": snapshot.t,
        "rate_hz": snapshot.rate_hz / step,
        "pairs": snapshot.pairs,
        "uv": uv.round(1).tolist(),
        "usable": snapshot.usable.tolist(),
        "electrodes": dict(snapshot.electrodes),
        "influence": None if influence is None else np.nan_to_num(influence).astype(float).round(2).tolist(),
    }
