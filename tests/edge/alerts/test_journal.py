import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime

import pytest

from edge.alerts import journal, read_journal
from edge.alerts.journal import JournalWriter
from edge.alerts.outputs.base import OutputError
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import end, eventually, start

BLOCK_BYTES = 4096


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
    for events in [start(), end()], [start()]:  # The second run also raises `restarted`.
        alerts = alerts_with()
        for event in events:
            alerts.on_event(event)
        assert alerts.flush(60)
        alerts.close()
    assert [entry.run for entry in read_journal(tmp_path)] == [1, 2, 2]


@pytest.mark.parametrize("was_there", [False, True])
def test_other_users_cannot_read_the_journal(alerts_with, tmp_path, was_there):
    if was_there:
        (tmp_path / journal.FILE_NAME).touch()
        (tmp_path / journal.FILE_NAME).chmod(0o644)
    (alerts := alerts_with()).on_event(start())
    assert alerts.flush(60)
    assert [path.stat().st_mode & 0o007 for path in tmp_path.iterdir()] == [
        0,
        0,
        0,
    ]  # With its -wal and -shm.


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


def test_a_monitor_with_wait_leaves_a_newer_journal_alone_and_says_so(tmp_path):
    with closing(sqlite3.connect(tmp_path / journal.FILE_NAME)) as database:
        database.execute(f"PRAGMA user_version = {journal.FORMAT_VERSION + 1}")
    before = (tmp_path / journal.FILE_NAME).read_bytes()
    writer = JournalWriter(tmp_path, silent=False, wait=True)
    writer.close(60)
    assert "Upgrade eeg-edge" in writer.fault
    assert (tmp_path / journal.FILE_NAME).read_bytes() == before


def leave_a_seizure_undelivered(simulated, earlier_events=0):
    simulated.start()
    simulated.say(start("monitoring", "low"), *(start("signal_gap", "low") for _ in range(earlier_events)))
    simulated.sleep(1)
    simulated.receiver.fail = lambda payload: OutputError("No answer.")
    seizure = simulated.say(start())
    simulated.sleep(1)
    simulated.kill()
    simulated.receiver.fail = lambda payload: None
    return seizure


def overwrite_block(path, index):
    with path.open("r+b") as file:
        file.seek(index * BLOCK_BYTES)
        file.write(b"\xa5" * BLOCK_BYTES)


@pytest.mark.parametrize("table", ["events", "owed", "runs"])
def test_a_damaged_index_costs_neither_an_alert_nor_the_history(simulated, table, caplog):
    seizure = leave_a_seizure_undelivered(simulated)
    path = simulated.folder / journal.FILE_NAME
    with closing(sqlite3.connect(path)) as database:
        query = "SELECT rootpage FROM sqlite_master WHERE type = 'index' AND tbl_name = ?"
        (page,) = database.execute(query, (table,)).fetchone()
    overwrite_block(path, page - 1)
    simulated.start()
    simulated.say(start("settling", "low"))
    simulated.sleep(5)
    assert (simulated.sounding(), simulated.faults()) == (["seizure"], [])
    assert [payload["id"] for payload in simulated.receiver.events("seizure")] == [seizure.id]
    entries = [(entry.run, entry.event.event) for entry in read_journal(simulated.folder)]
    assert entries == [(1, "monitoring"), (1, "watching"), (1, "seizure"), (2, "restarted"), (2, "settling")]
    assert "The journal was damaged" in caplog.text


def test_a_damaged_block_of_events_costs_little_more_than_those(simulated):
    leave_a_seizure_undelivered(simulated, earlier_events=200)
    path = simulated.folder / journal.FILE_NAME
    middle = read_journal(simulated.folder)[100].event.id
    overwrite_block(path, path.read_bytes().index(f'"id": "{middle}"'.encode()) // BLOCK_BYTES)
    simulated.start()
    simulated.sleep(5)
    assert (simulated.sounding(), simulated.faults()) == (["seizure"], [])
    assert 180 < len(read_journal(simulated.folder)) < 202


def test_damage_that_is_met_while_running_is_mended_without_a_restart(simulated, monkeypatch):
    leave_a_seizure_undelivered(simulated)
    simulated.start()

    def meet_damage(self):
        raise sqlite3.DatabaseError("database disk image is malformed")

    with monkeypatch.context() as patch:  # SQLite would answer from its cache.
        patch.setattr(journal.Journal, "commit", meet_damage)
        simulated.sleep(1)
    overwrite_block(simulated.folder / journal.FILE_NAME, 2)
    simulated.sleep(5)
    assert simulated.faults() == [("journal_failed", "start"), ("journal_failed", "end")]
    assert ("damaged" in simulated.reported[0].detail, "space" in simulated.reported[0].detail) == (
        True,
        False,
    )
    assert [entry.run for entry in read_journal(simulated.folder)] == [1, 1, 1, 2, 2, 2]


def test_whichever_block_is_damaged_the_next_run_keeps_a_journal(simulated):
    leave_a_seizure_undelivered(simulated, earlier_events=30)
    path = simulated.folder / journal.FILE_NAME
    whole = path.read_bytes()
    for at in range(0, len(whole), BLOCK_BYTES):
        for content in (whole[:at] + bytes(BLOCK_BYTES) + whole[at + BLOCK_BYTES :], whole[:at]):
            path.write_bytes(content)
            simulated.start()
            event = simulated.say(start("settling", "low"))
            simulated.sleep(1)
            simulated.kill()
            assert simulated.faults() == []
            assert read_journal(simulated.folder)[-1].event.id == event.id


def test_a_disk_that_does_not_answer_is_a_fault(simulated, monkeypatch):
    alerts, faults = simulated.start(), []

    def commit(self):
        simulated.sleep(31)
        faults.extend(simulated.faults())

    with monkeypatch.context() as patch:
        patch.setattr(journal.Journal, "commit", commit)
        simulated.say(start())
        alerts.flush(60)
    assert faults == [("journal_failed", "start")]
    assert simulated.receiver.events("seizure")[0]["received_s"] < 1


def test_a_second_monitor_on_one_folder_is_refused_until_the_first_has_gone(alerts_with):
    first = alerts_with()
    with pytest.raises(InputError, match=r"Another monitor .* --state"):
        alerts_with()
    first.close()
    alerts_with()


def test_a_journal_that_appears_after_the_start_still_has_its_alerts_sent(simulated):
    simulated.folder /= "state"
    leave_a_seizure_undelivered(simulated)
    away = simulated.folder.rename(simulated.folder.with_name("away"))
    simulated.folder.touch()
    simulated.start()
    simulated.sleep(5)
    simulated.folder.unlink()
    away.rename(simulated.folder)
    simulated.sleep(5)
    assert simulated.faults() == [("journal_failed", "start"), ("journal_failed", "end")]
    assert simulated.sounding() == ["seizure"]
    assert simulated.receiver.events("seizure")


def test_a_long_failure_of_the_disk_drops_other_changes_before_an_alarm(simulated, monkeypatch):
    monkeypatch.setattr(journal, "MAX_WAITING_CHANGES", 10)
    (blocker := simulated.folder / journal.FILE_NAME).mkdir()
    simulated.start()
    simulated.say(start(), *(start("signal_gap", "low") for _ in range(50)))
    simulated.sleep(5)
    blocker.rmdir()
    simulated.sleep(5)
    simulated.kill()
    simulated.start()
    assert simulated.sounding() == ["seizure"]


# It leaves a seizure undelivered, and dies with its changes still in the write-ahead log or after closing it.
UNDELIVERED = """
import os, sys
from pathlib import Path
from edge.alerts import open_alerts, service
from tests.edge.alerts.helpers import settings_of, start
alerts = open_alerts(settings_of(webhook=(sys.argv[1],)), Path(sys.argv[2]), lambda *a, **k: None)
alerts.on_event(start())
assert alerts.flush(60)
if sys.argv[3] == "closed":
    service.FINISH_S = 0
    alerts.close()
os._exit(0)
"""
UNWRITABLE = """
import resource, sys
from pathlib import Path
from edge.alerts import open_alerts
from tests.edge.alerts.helpers import eventually, report_changes, settings_of
if sys.argv[3] == "full":
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))
reports = []
alerts = open_alerts(settings_of(webhook=(sys.argv[1],)), Path(sys.argv[2]), report_changes(reports.append))
print(eventually(lambda: reports)[0][0], alerts.alarm_state().sounding)
alerts.close()
"""


@pytest.mark.parametrize(
    ("ending", "disk"), [("killed", "full"), ("killed", "read-only"), ("closed", "read-only")]
)
def test_what_is_undelivered_is_sent_though_the_disk_is_unwritable_from_the_start(
    ending, disk, web, tmp_path, pytestconfig, program
):
    def run(*prefix, code, argument):
        command = [*prefix, sys.executable, "-c", code, web.url, tmp_path, argument]
        return subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True, check=True)

    web.answer = lambda body: 503
    run(code=UNDELIVERED, argument=ending)
    web.answer = lambda body: 200
    unprivileged = []
    if disk == "read-only":
        for path in (*tmp_path.iterdir(), tmp_path):
            path.chmod(0o555)
        # Root may write anything, unless it gives up that capability.
        unprivileged = [program("setpriv"), "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    assert run(*unprivileged, code=UNWRITABLE, argument=disk).stdout == "journal_failed True\n"
    assert web.events("seizure")[-1]["late"]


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
