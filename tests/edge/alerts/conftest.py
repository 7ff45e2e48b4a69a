import pytest

from edge.alerts import AlertSettings, listener, open_alerts
from edge.alerts.delivery import outbox
from edge.alerts.journal import writer
from tests.edge.alerts.helpers import WebServer


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(listener, "TICK_S", 0.02)
    monkeypatch.setattr(outbox, "FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(outbox, "LONGEST_RETRY_S", 0.1)
    monkeypatch.setattr(outbox, "LONGEST_URGENT_RETRY_S", 0.1)
    monkeypatch.setattr(writer, "RETRY_S", 0.05)


@pytest.fixture
def web():
    server = WebServer()
    yield server
    server.close()


@pytest.fixture
def other_web():
    server = WebServer()
    yield server
    server.close()


@pytest.fixture
def reports():
    """(event, active, detail) for each report."""
    return []


@pytest.fixture
def alerts_with(tmp_path, reports, monkeypatch):
    opened = []

    def report(event, detail, *, active=True, **extra):
        reports.append((event, active, detail))

    def open_with(**table):
        opened.append(open_alerts(AlertSettings.from_table({"name": "bed"} | table), tmp_path, report))
        return opened[-1]

    yield open_with
    monkeypatch.setattr(listener, "FINISH_S", 0.0)
    for alerts in opened:
        alerts.close()
