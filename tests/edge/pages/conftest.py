from contextlib import closing

import pytest

from edge.alerts import AlertSettings, open_alerts
from edge.events import OpenConditions
from edge.live.listener import Listener
from edge.pages.web.access import Access
from edge.pages.web.live import LivePage
from tests.edge.nights.helpers import Player
from tests.edge.pages.browser import chromium, open_tab


@pytest.fixture(scope="module")
def browser(program):
    with chromium(program) as browser:
        yield browser


@pytest.fixture
def tab(browser):
    with open_tab(browser) as tab:
        yield tab


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv("EEG_EDGE_TOKEN", raising=False)


class AlertsAndPage(Listener):
    def __init__(self, alerts, page):
        self.alerts, self.page = alerts, page
        self.on_stream, self.on_samples, self.on_status = page.on_stream, page.on_samples, page.on_status

    def on_event(self, event):
        self.alerts.on_event(event)
        self.page.on_event(event)

    def close(self):
        self.page.close()
        self.alerts.close()


@pytest.fixture
def live(request, tmp_path):
    """A player whose listener is a live page with real alarms. Parametrize it with a token or `silent`."""
    options, reports = getattr(request, "param", {}), OpenConditions()
    alerts = open_alerts(AlertSettings(silent=options.get("silent", False)), tmp_path, reports)
    access = Access(token=options.get("token"))
    page = LivePage(access, reports, alarms=alerts, thresholds={"seizure": 0.5}, source="<i>night</i>.edf")
    with closing(AlertsAndPage(alerts, page)) as both:
        player = Player(both, reports)
        player.url, player.alerts = page.server.url, alerts
        yield player
