import pytest

from edge.alerts import AlertSettings, journal_writer, listener, open_alerts, outbox
from tests.edge.alerts.helpers import SimulatedAlerts, WebServer, report_changes


@pytest.fixture
def _quick_retries(monkeypatch):
    monkeypatch.setattr(listener, "TICK_S", 0.02)
    monkeypatch.setattr(outbox, "FIRST_RETRY_S", 0.02)
    monkeypatch.setattr(outbox, "LONGEST_RETRY_S", 0.1)
    monkeypatch.setattr(outbox, "LONGEST_URGENT_RETRY_S", 0.1)
    monkeypatch.setattr(outbox, "FIRST_CLIENT_ERROR_RETRY_S", 0.05)
    monkeypatch.setattr(journal_writer, "RETRY_S", 0.05)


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
    """(event, active, detail) for each start and end of a fault."""
    return []


@pytest.fixture
def simulated(tmp_path):
    simulation = SimulatedAlerts(tmp_path)
    yield simulation
    simulation.kill()


@pytest.fixture
def alerts_with(tmp_path, reports, monkeypatch, _quick_retries):
    opened = []

    def open_with(**table):
        report = report_changes(reports.append)
        opened.append(open_alerts(AlertSettings.from_table({"name": "bed"} | table), tmp_path, report))
        return opened[-1]

    yield open_with
    monkeypatch.setattr(listener, "FINISH_S", 0.0)
    for alerts in opened:
        alerts.close()
