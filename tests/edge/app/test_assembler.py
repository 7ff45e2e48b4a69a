import json
import logging
import socket
import threading
import urllib.request
from contextlib import ExitStack, closing

import pytest
from click.testing import CliRunner

from edge.alerts import open_alerts
from edge.app import assembler
from edge.app.config import check_config
from edge.app.startup import RunRequest, Startup
from edge.commands import run
from edge.events import OpenConditions
from edge.support.files import default_state_folder
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import eventually, free_port

TOKEN = "a-token-that-is-long-enough"


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv("EEG_EDGE_TOKEN", raising=False)


@pytest.fixture
def build():
    """Opens the recorders and the page for these tables, and returns their listeners."""

    def build(request=None, report=None, **tables):
        request, report = request or RunRequest(), report or OpenConditions()
        startup = Startup(request, check_config(tables, None, request.flags), models=(), source=None)
        state = default_state_folder()
        listeners = assembler.open_recorders_and_page(
            startup, state, report, alerts, playback="demo" if request.demo else None
        )
        return [stack.enter_context(closing(listener)) for listener in listeners]

    with ExitStack() as stack:
        settings = check_config({}, None).alerts
        alerts = stack.enter_context(closing(open_alerts(settings, default_state_folder(), OpenConditions())))
        yield build


def test_flags_win_over_the_file_and_the_token_stays_out_of_the_log(build, tmp_path, caplog):
    web = {"enabled": True, "address": "127.0.0.1:0", "token": TOKEN}
    record = {"folder": str(tmp_path / "file")}
    with caplog.at_level(logging.INFO):
        listeners = build(RunRequest(flags={"record.folder": tmp_path / "flag"}), web=web, record=record)
    listeners += build(RunRequest(demo=True, flags={"web.enabled": False}), web=web, record=record)
    names = [type(each).__name__ for each in listeners]
    assert names == ["Recorder", "RunningCheck", "LivePage", "ClipRecorder", "ClipRecorder"]
    eventually(lambda: list(tmp_path.iterdir()))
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
def test_a_wrong_setting_is_refused_with_its_cure(build, tables, message):
    with pytest.raises(InputError, match=message):
        build(**tables)


def test_a_port_in_use_is_refused_with_its_cure(build):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="--web-address"):
        build(web={"address": str(taken.getsockname()[1])})


def test_with_wait_a_port_in_use_is_reported_and_the_page_served_once_it_is_free(build, monkeypatch):
    monkeypatch.setattr(assembler, "PAGE_RETRY_S", 0.02)
    conditions = OpenConditions()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        build(report=conditions, web={"address": str(port)}, board={"wait": True})
        (failure,) = eventually(conditions.take)
    assert (failure.event, failure.extra) == ("output_failed", {"subject": "page"})
    assert eventually(conditions.take)[0].state == "end"
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/state") as answer:
        assert answer.status == 200


def test_an_unusable_folder_is_refused_if_nobody_is_being_watched(build, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Give --record a folder"):
        build(RunRequest(demo=True, flags={"record.folder": tmp_path / "file" / "nights"}))


def test_the_recorder_is_closed_again_if_the_page_cannot_be_served(tmp_path):
    before = set(threading.enumerate())
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = ["--demo", "--record", str(tmp_path), "--web-address", str(taken.getsockname()[1])]
        result = CliRunner().invoke(run.main, flags)
    assert (result.exit_code, "--web-address" in result.stderr) == (2, True)
    eventually(lambda: set(threading.enumerate()) <= before)


@pytest.mark.parametrize(
    ("beside_review", "web", "linked"), [(False, {}, None), (True, {}, 8766), (True, {"review_port": 88}, 88)]
)
def test_the_page_links_to_the_port_that_the_review_takes(build, beside_review, web, linked):
    port = free_port()
    build(RunRequest(beside_review=beside_review), web=web | {"address": str(port)})
    with urllib.request.urlopen(f"http://127.0.0.1:{port}/state") as answer:
        assert json.load(answer)["review_port"] == linked


def test_a_token_of_the_wrong_type_is_not_shown(build):
    with pytest.raises(InputError, match="token must be text") as raised:
        build(web={"token": 12345678901234567})
    assert "12345" not in str(raised.value)
