import logging
import socket
import threading
import urllib.request

import pytest

from edge.commands import record_and_web
from edge.commands.record_and_web import RecordAndWebFlags, open_recorders_and_page
from edge.events import OpenConditions
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import eventually

TOKEN = "a-token-that-is-long-enough"


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv("EEG_EDGE_TOKEN", raising=False)


def build(tmp_path, flags=None, **options):
    options = {"web": {}, "record": {}, "report": OpenConditions()} | options
    return open_recorders_and_page(flags or RecordAndWebFlags(), state=tmp_path, **options)


def test_flags_win_over_the_file_and_the_token_stays_out_of_the_log(tmp_path, caplog):
    web = {"enabled": True, "address": "127.0.0.1:0", "token": TOKEN}
    record = {"folder": str(tmp_path / "file")}
    with caplog.at_level(logging.INFO):
        listeners = build(tmp_path, RecordAndWebFlags(record=tmp_path / "flag"), web=web, record=record)
    listeners += build(tmp_path, RecordAndWebFlags(web=False), web=web)
    for listener in listeners:
        listener.close()
    assert [type(each).__name__ for each in listeners] == [
        "Recorder",
        "RunningCheck",
        "LivePage",
        "ClipRecorder",
        "ClipRecorder",
    ]
    assert [path.name for path in tmp_path.iterdir()] == ["flag"]
    assert "http://127.0.0.1:" in caplog.text
    assert TOKEN not in caplog.text


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"web": {"adress": "x"}}, "Did you mean address"),
        ({"web": {"enabled": "yes"}}, "true or false"),
        ({"web": {"address": "http://x/"}}, "not an address"),
        ({"web": {"address": "99999"}}, "not an address"),
        ({"web": {"enabled": True, "token": "short"}}, "16 or more"),
        ({"record": {"cap_gb": 0}}, "above 0"),
        ({"record": {"clips_cap_mb": float("nan")}}, "above 0"),
    ],
)
def test_a_wrong_setting_is_refused_with_its_cure(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        build(tmp_path, **tables)


def test_a_port_in_use_is_refused_with_its_cure(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="--web-address"):
        build(tmp_path, RecordAndWebFlags(web_address=str(taken.getsockname()[1])))


def test_a_patient_run_reports_a_port_in_use_and_serves_the_page_once_it_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(record_and_web, "PAGE_RETRY_S", 0.02)
    conditions = OpenConditions()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        listeners = build(tmp_path, RecordAndWebFlags(web_address=str(port)), report=conditions, patient=True)
        (failure,) = eventually(conditions.take)
    assert (failure.event, failure.extra) == ("output_failed", {"subject": "page"})
    assert eventually(conditions.take)[0].state == "end"
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/state") as answer:
        assert answer.status == 200
    for listener in reversed(listeners):
        listener.close()


def test_an_unusable_folder_is_refused_if_nobody_is_being_watched(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Give --record a folder"):
        build(tmp_path, RecordAndWebFlags(record=tmp_path / "file" / "nights"), live=False)


def test_the_recorder_is_closed_again_if_the_page_cannot_be_served(tmp_path):
    before = set(threading.enumerate())
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="--web-address"):
        build(
            tmp_path, RecordAndWebFlags(web_address=str(taken.getsockname()[1]), record=tmp_path / "nights")
        )
    assert set(threading.enumerate()) <= before


def test_a_token_of_the_wrong_type_is_not_shown(tmp_path):
    with pytest.raises(InputError, match="token must be text") as raised:
        build(tmp_path, web={"token": 12345678901234567})
    assert "12345" not in str(raised.value)


def test_an_address_flag_turns_on_a_page_that_the_file_turns_off():
    assert RecordAndWebFlags(web_address="9000").web_settings({"enabled": False}).enabled
    assert not RecordAndWebFlags(web=False, web_address="9000").web_settings({"enabled": True}).enabled
