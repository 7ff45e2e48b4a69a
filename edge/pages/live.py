"""`edge-run --web`: a listener that keeps the monitor's latest state, and serves it to browsers that poll."""

import base64
import json
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from http import HTTPStatus
from itertools import islice
from typing import Any

import numpy as np

from edge.alerts import Alerts
from edge.detection.monitor import Snapshot, Step
from edge.events import ConditionTracker, Event, EventKind, Extent, Priority, State, kind_of
from edge.live.listener import SAMPLES_STOPPED_AFTER_S, Listener, Report, Status
from edge.model import Model
from edge.pages.access import Access, is_loopback
from edge.pages.banners import Playback, Situation, banners_for, report_of_test
from edge.pages.markup import Html, asset, page
from edge.pages.server import PageRequest, PageResponse, PageServer, page_url
from edge.support.host import HOST, Host
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo

_SCORE_HISTORY_S = 300
_EVENTS_IN_STATE = 40
_MOST_EVENTS = 2000
_MOST_TAPS = 16
_VIEWER_TIMEOUT_S = 5.0
"""Snapshots of the EEG cost time in the live loop, so they stop this long after a browser's last poll."""
_SNAPSHOT_EVERY_S = 0.2
_SHOWN_RATE_HZ = 100
_DOUBLE_PRESS_S = 3.0
_LAST_POLL_S = 0.6
"""After a stop, the page is served for this long, so that each open browser learns of it."""
_BUTTON_ROUTE = "/acknowledge/"
_ANY_SITE = {"Access-Control-Allow-Origin": "*"}
"""ntfy's web app presses the button from its own site. The token alone decides, never a cookie."""


class LivePage(Listener):
    """The `on_` methods run on the live loop's thread, and `_answer` on the server's request threads.

    `bedtime_check` returns the JSON of `GET /check`. `recording` says whether the night is being recorded,
    and `review_port` where `edge-review` serves it on the same host.
    """

    def __init__(
        self,
        access: Access | None,
        report: Report,
        *,
        alarms: Alerts,
        models: Sequence[Model] = (),
        source: str = "",
        playback: Playback | None = None,
        recording: bool = False,
        bedtime_check: Callable[[], Mapping[str, Any]] | None = None,
        review_port: int | None = None,
        host: Host = HOST,
    ) -> None:
        self._report, self._alarms, self._source = report, alarms, source
        self._playback, self._recording, self._bedtime_check = playback, recording, bedtime_check
        self._models, self._review_port = models, review_port
        self._thresholds: dict[str, float] = {}
        self._now_s = host.elapsed_s
        self._lock = threading.Lock()
        self._info: StreamInfo | None = None
        self._status: Status | None = None
        self._snapshot: Snapshot | None = None
        self._conditions = ConditionTracker()
        self._interrupted: list[Event] = []
        self._taps: deque[str] = deque(maxlen=_MOST_TAPS)
        self._peaks: dict[str, dict[int, float]] = {}
        self._status_at = self._scored_at = self._now_s()
        self._samples_at: float | None = None
        self._summary: Event | None = None
        self._polled_at = self._snapshot_at = self._marked_at = self._stopped_at = -math.inf
        self.server: PageServer | None = None
        if access:
            self.serve(access)

    def serve(self, access: Access) -> PageServer:
        """Start serving a page that was made without `access`. If it raises InputError, it may be retried."""
        self.server = PageServer(self._answer, access)
        if access.url or not is_loopback(access.host):  # A phone can reach it.
            links = PhoneLinks(access, self.server.server_address[1], self._alarms)
            self.server.open_routes[f"POST {_BUTTON_ROUTE}"] = links.answer
            self._alarms.link_page(links)
        return self.server

    def on_stream(self, info: StreamInfo, t: float) -> None:
        self._info = info
        cards = [model.for_channels(info.labels).card for model in self._models]
        self._thresholds = {card.score_names[-1]: card.thresholds.on for card in cards}

    def on_samples(self, samples: Samples, step: Step) -> None:
        self._samples_at = self._now_s()
        with self._lock:
            for name, values in step.scores.items():
                peaks, scored = self._peaks.setdefault(name, {}), np.isfinite(values)
                for t, value in zip(step.t[scored].tolist(), values[scored].tolist(), strict=True):
                    peaks[int(t)] = max(value, peaks.get(int(t), 0.0))
                while len(peaks) > _SCORE_HISTORY_S:
                    del peaks[next(iter(peaks))]

    def on_event(self, event: Event) -> None:
        with self._lock:
            if event.event == EventKind.SUMMARY:
                self._summary, self._stopped_at = event, self._now_s()
            elif event.unresolved:
                # It stays open until the loop's next turn, so that a stop still knows what was going on.
                self._interrupted.append(event)
            else:
                self._conditions.observe(event)
                self._interrupted = [each for each in self._interrupted if each.condition != event.condition]

    def on_status(self, status: Status) -> None:
        now = self._now_s()
        if now - self._polled_at > _VIEWER_TIMEOUT_S:
            self._snapshot = None
        elif now - self._snapshot_at >= _SNAPSHOT_EVERY_S:
            self._snapshot, self._snapshot_at = status.snapshot(), now
        if status.scoring and self._samples_at is not None:
            self._scored_at = self._samples_at
        self._status, self._status_at = status, now
        if self._interrupted:
            with self._lock:
                while self._interrupted:
                    self._conditions.observe(self._interrupted.pop())

    def close(self) -> None:
        if not self.server:
            return
        if self._now_s() - self._polled_at < _VIEWER_TIMEOUT_S:
            time.sleep(max(0.0, self._stopped_at + _LAST_POLL_S - self._now_s()))
        self.server.close()

    def _answer(self, request: PageRequest) -> PageResponse | None:
        match request.route:
            case "GET /":
                return PageResponse(page("eeg-edge", Html(asset("live.html")), script="live.js"))
            case "GET /state":
                self._polled_at = self._now_s()
                return PageResponse.json(self._state())
            case "GET /events":
                return PageResponse.json(self._newest_events(_MOST_EVENTS))
            case "GET /check" if self._bedtime_check:
                return PageResponse.json(self._bedtime_check())
        if not self._act(request):
            return None
        if isinstance(tap := request.values.get("tap"), str):
            with self._lock:
                self._taps.append(tap[:32])
        return PageResponse.json({})

    def _act(self, request: PageRequest) -> bool:
        """Do what a button asks. Returns False if there is no such button."""
        alarms = self._alarms
        match request.route:
            case "POST /mark":
                self._mark_seizure()
            case "POST /acknowledge":
                alarms.acknowledge(by="page", ids=request.texts("ids"))
            case "POST /pause":
                alarms.pause(by="page", ids=request.texts("ids"))
            case "POST /resume":
                alarms.resume(by="page")
            case "POST /standby":
                alarms.standby(by="page")
            case "POST /night-off":
                alarms.night_off(by="page")
            case "POST /watch":
                alarms.watch(by="page")
            case "POST /test-alarm":
                if not alarms.test_alarm(by="page"):
                    raise InputError("Silent mode sounds no alarm. For alarms, turn silent off.")
            case _:
                return False
        return True

    def _mark_seizure(self) -> None:
        with self._lock:
            if self._now_s() - self._marked_at < _DOUBLE_PRESS_S:
                return
            self._marked_at = self._now_s()
        for active in (True, False):
            self._report(
                EventKind.MARKED_SEIZURE,
                "Somebody pressed “Seizure now”.",
                active=active,
                priority=Priority.LOW,
            )

    def _newest_events(self, most: int) -> list[dict[str, Any]]:
        events = self._alarms.recent_events()
        listed = (event for event in reversed(events) if not _ends_a_moment(event))
        return [event.to_json() | {"title": _listed_title(event)} for event in islice(listed, most)]

    def _state(self) -> dict[str, Any]:
        status, snapshot, info, now = self._status, self._snapshot, self._info, self._now_s()
        with self._lock:
            open_events, taps = self._conditions.lasting(), list(self._taps)
            peaks = {name: list(each.items()) for name, each in self._peaks.items()}
            interrupted = bool(self._interrupted)
        alarm = self._alarms.alarm_state()
        open_kinds = {event.event for event in open_events}
        signal_age_s = None if self._samples_at is None else now - self._samples_at
        samples_stopped = signal_age_s is None or signal_age_s > SAMPLES_STOPPED_AFTER_S
        blind = samples_stopped or interrupted or EventKind.SIGNAL_LOST in open_kinds
        situation = Situation(
            alarm=alarm,
            open_events=open_events,
            blind_s=None if status and status.scoring and not blind else now - self._scored_at,
            samples_stopped=samples_stopped,
            idle_s=now - self._status_at,
            stopped=self._summary,
            playback=self._playback,
            good_pairs=int(status.good_pairs) if status else 0,
            pairs=status.pairs if status else 0,
            outputs=self._alarms.output_states(),
        )
        return {
            "source": self._source or (info.device if info else ""),
            "age_s": round(situation.idle_s, 1),
            "signal_age_s": signal_age_s and round(signal_age_s, 2),
            "blind_s": situation.blind_s and round(situation.blind_s, 1),
            "stopped": situation.stopped is not None,
            "playback": self._playback,
            "banners": asdict(banners_for(situation)),
            "status": status and _status_json(status),
            "window": snapshot and _window_json(snapshot),
            "history_s": _SCORE_HISTORY_S,
            "scores": {name: [(t, round(p, 3)) for t, p in each] for name, each in peaks.items()},
            "thresholds": self._thresholds,
            "events": self._newest_events(_EVENTS_IN_STATE),
            "most_events": _MOST_EVENTS,
            "lasting": [event.to_json() for event in open_events if event.priority is not Priority.LOW],
            "settling": EventKind.SETTLING in open_kinds,
            "recording": self._recording and EventKind.RECORDING_FAILED not in open_kinds,
            "alarm": alarm.to_json(),
            "test": report_of_test(situation.outputs),
            "can_check": self._bedtime_check is not None,
            "review_port": self._review_port,
            "taps": taps,
        }


@dataclass(frozen=True)
class PhoneLinks:
    """The link and the Acknowledge button of a phone's notification, and the route that the button calls.

    A notification passes through someone else's server, so it never holds the page's token. The button has a
    token of its own, which lists its alarms and is signed with the page's. Nothing is stored, so the button
    still works after a restart.
    """

    access: Access
    port: int
    alerts: Alerts

    def page_url(self) -> str:
        if self.access.url:
            return f"{self.access.url.rstrip('/')}/"
        # Looked up for each message, since the network may come up, or change, after the start.
        return page_url(self.access, self.port)

    def acknowledge_url(self, ids: Sequence[str], by: str) -> str | None:
        if self.access.https:  # A phone's app would refuse the certificate, so its button opens the page.
            return None
        claim = json.dumps([by, *ids], separators=(",", ":")).encode()
        text = base64.urlsafe_b64encode(claim).decode().rstrip("=")
        return f"{self.page_url().removesuffix('/')}{_BUTTON_ROUTE}{self.access.signed(text)}"

    def answer(self, token: str) -> PageResponse:
        text = self.access.verified(token)
        if text is None:
            message = "This button is not from this monitor, or its token has changed. Use the page."
            return PageResponse(message, "text/plain", HTTPStatus.FORBIDDEN, _ANY_SITE)
        by, *ids = json.loads(base64.urlsafe_b64decode(f"{text}=="))
        message = (
            "Acknowledged." if self.alerts.acknowledge(by, ids=ids) else "It was already answered, or over."
        )
        return PageResponse(message, "text/plain", headers=_ANY_SITE)


def _ends_a_moment(event: Event) -> bool:
    kind = kind_of(event.event)
    return event.state is State.END and kind is not None and kind.extent is Extent.MOMENT


def _listed_title(event: Event) -> str:
    if event.state is State.START or event.is_moment:
        return event.title
    title = "Pause" if event.event == EventKind.PAUSED else event.title
    return f"{title} {'unresolved' if event.unresolved else 'ended'}"


def _status_json(status: Status) -> dict[str, Any]:
    return {
        "t": status.t,
        "scoring": bool(status.scoring),
        "scores": {name: float(value) for name, value in status.scores.items() if math.isfinite(value)},
        "good_pairs": int(status.good_pairs),
        "pairs": status.pairs,
        "measured_rate_hz": status.measured_rate_hz,
        "lost_samples": status.lost_samples,
        "battery_percent": status.battery_percent,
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
