import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime

import pytest

from edge.alerts import journal, read_journal
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import end, eventually, start


def test_order_and_delays_survive_a_jump_of_the_clock(alerts_with, tmp_path):
    years = [2030, 1970, 2026]
    alerts = alerts_with()
    for year, event in zip(years, [start(), end(), start("suppression")], strict=True):
        alerts.on_event(event.stamped(datetime(year, 1, 1, tzinfo=UTC)))
    alerts.acknowledge("button")
    assert alerts.flush(60)
    *entries, answer = read_journal(tmp_path)
    assert [entry.event.time.year for entry in entries] == years
    assert [entry.elapsed_s for entry in entries] == sorted(entry.elapsed_s for entry in entries)
    assert [entry.acknowledged_by for entry in entries] == ["button", None, "button"]
    assert 0 < entries[0].acknowledged_after_s <= answer.elapsed_s - entries[0].elapsed_s


def test_runs_are_numbered_and_the_oldest_events_make_room(alerts_with, tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "KEPT_EVENTS", 3)
    assert read_journal(tmp_path) == []
    for _ in range(2):
        alerts = alerts_with()
        alerts.on_event(start())
        alerts.on_event(end())
        assert alerts.flush(60)
        alerts.close()
    assert [entry.run for entry in read_journal(tmp_path)] == [1, 2, 2]


def test_a_newer_journal_is_refused(alerts_with, tmp_path):
    with closing(sqlite3.connect(tmp_path / journal.FILE_NAME)) as database:
        database.execute(f"PRAGMA user_version = {journal.FORMAT_VERSION + 1}")
    for attempt in alerts_with, lambda: read_journal(tmp_path):
        with pytest.raises(InputError, match="Upgrade eeg-edge"):
            attempt()


def test_a_damaged_journal_is_set_aside(alerts_with, tmp_path):
    (tmp_path / journal.FILE_NAME).write_bytes(b"torn" * 2000)
    with pytest.raises(InputError, match="damaged"):
        read_journal(tmp_path)
    alerts = alerts_with()
    alerts.on_event(start())
    assert alerts.flush(60)
    assert len(read_journal(tmp_path)) == 1
    assert [path.read_bytes()[:4] for path in tmp_path.glob("journal-damaged-*.sqlite")] == [b"torn"]


def test_a_journal_that_cannot_be_opened_does_not_stop_the_start(alerts_with, web, tmp_path, reports):
    (tmp_path / journal.FILE_NAME).mkdir()
    alerts_with(webhook=web.url).on_event(start())
    eventually(lambda: web.accepted and reports)
    assert reports[0][:2] == ("journal_failed", True)


# The kernel refuses this process's writes as a full disk would.
FULL_DISK = """
import json, resource, sys
from pathlib import Path
from edge.alerts import open_alerts
from tests.edge.alerts.helpers import report_changes, settings_of, start
report = report_changes(lambda change: print(json.dumps(change[:2]), flush=True))
alerts = open_alerts(settings_of(webhook=(sys.argv[1],)), Path(sys.argv[2]), report)
limits = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
alerts.on_event(start())
sys.stdin.readline()
resource.setrlimit(resource.RLIMIT_FSIZE, limits)
sys.stdin.readline()
alerts.close()
"""


def test_on_a_full_disk_it_says_so_goes_on_alerting_and_catches_up(web, tmp_path, pytestconfig):
    command = [sys.executable, "-c", FULL_DISK, web.url, tmp_path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=pytestconfig.rootpath, **pipes) as monitor:
        assert json.loads(monitor.stdout.readline()) == ["journal_failed", True]
        eventually(lambda: web.accepted)
        print(file=monitor.stdin, flush=True)
        assert json.loads(monitor.stdout.readline()) == ["journal_failed", False]
    assert [entry.event.id for entry in read_journal(tmp_path)] == [web.accepted[0]["id"]]
