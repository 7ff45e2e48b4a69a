"""A live page with real alarms and a real journal. Its clock stands still until the test plays signal."""

import json
import math
import threading
from contextlib import ExitStack, closing, contextmanager
from datetime import UTC, datetime
from unittest.mock import patch

from edge.alerts import AlertSettings, open_alerts
from edge.doctor.bedtime import RunningCheck
from edge.events import OpenConditions
from edge.live.listener import Listener
from edge.model import load_model
from edge.pages.access import Access
from edge.pages.live import LivePage
from tests.edge.nights.helpers import CYTON, ManualClock, Player
from tests.edge.pages.browser import fetch


class Listeners(Listener):
    def __init__(self, *listeners):
        for name in ("on_stream", "on_samples", "on_event", "on_status"):
            methods = [getattr(listener, name) for listener in listeners]
            setattr(self, name, lambda *arguments, methods=methods: [each(*arguments) for each in methods])


class LiveMonitor(Player):
    def __init__(self, page, alerts, check, reports, clock):
        super().__init__(Listeners(alerts, check, page), reports, CYTON, clock)
        self.page, self.alerts, self.url = page, alerts, page.server.url

    def get(self, path="/state"):
        return json.loads(fetch(self.url, path)[1])

    def post(self, path, **values):
        """As the page does, it names the alarms that are on screen."""
        values.setdefault("ids", self.get()["banners"]["ids"])
        return fetch(self.url, path, body=json.dumps(values))[:2]

    def stall(self, seconds):
        """No samples come, but the loop turns."""
        self.clock.seconds += seconds
        self.turn()

    def stop(self, *going_on):
        for name in going_on:
            self.say(name, "end", priority="low", unresolved=True)
        self.say("summary", "end", priority="low")

    @contextmanager
    def holding(self, route, *, answer_only=False):
        """A slow link: these requests, or only their answers, wait. Yields the list of those that came."""
        site, released, held = self.page.server.site, threading.Event(), []

        def slow_site(request):
            if request.route != route:
                return site(request)
            response = site(request) if answer_only else None
            held.append(request)
            released.wait(120)
            return response or site(request)

        self.page.server.site = slow_site
        try:
            yield held
        finally:
            self.page.server.site = site
            released.set()


@contextmanager
def live_monitor(state_folder, *, token=None, alerts=None, port=0, **page_options):
    """`alerts` is the `[alerts]` table. It has scored one second when it is yielded."""
    reports, clock = OpenConditions(), ManualClock(datetime.now(UTC))
    with ExitStack() as stack:
        # The alarms are on the real clock, and the loop turns only when the test says so.
        stack.enter_context(patch("edge.alerts.service.STALLED_AFTER_S", math.inf))
        alarms = stack.enter_context(
            closing(open_alerts(AlertSettings.from_table(alerts or {}), state_folder, reports))
        )
        check = RunningCheck(None, alarms, record_folder=None, host=clock)
        page = LivePage(
            Access(port=port, token=token),
            reports,
            alarms=alarms,
            models=[load_model("shipped")],
            source="<i>night</i>.edf",
            bedtime_check=check.report,
            host=clock,
            **page_options,
        )
        monitor = LiveMonitor(stack.enter_context(closing(page)), alarms, check, reports, clock)
        monitor.play(1)
        yield monitor
