import pytest

from edge.alerts import AlertSettings, delivery, journal, open_alerts, service
from tests.edge.alerts.helpers import SimulatedAlerts, WebServer, report_changes


@pytest.fixture
def _quick_retries(monkeypatch):
    monkeypatch.setattr(service, "TICK_S", 0.02)
    monkeypatch.setattr(delivery, "RETRY_S", (0.02, 0.1, 0.1))
    monkeypatch.setattr(delivery, "CLIENT_ERROR_RETRY_S", (0.05, 60.0, 300.0))
    monkeypatch.setattr(journal, "RETRY_S", 0.05)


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
    monkeypatch.setattr(service, "FINISH_S", 0.0)
    for alerts in opened:
        alerts.close()
