"""The wearer's background outlasts a new stream, a defect and a restart."""

import json
import threading
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from edge.live import background_file, supervisor
from edge.live.background_file import FILE_NAME, BackgroundFile
from edge.model import load_models
from edge.synthetic import SyntheticEeg
from firmware_bridge.stream import Samples
from tests.edge.live.helpers import QUIET, emulated, run_events, starts, wait_for
from tests.edge.live.test_loop import EEG, run, signal

MODELS = load_models()
SHORT_RUN = [(0, [EEG.info]), *signal(0, 12)]
MISSHAPEN = (1, [Samples(np.ones((1, 250)))])


@pytest.fixture
def given_logits(monkeypatch):
    """For each monitor that the loop builds, how many segments of background it starts with."""
    counts, real = [], supervisor.Monitor

    def build(*arguments, **options):
        monitor = real(*arguments, **options)
        counts.append(len(monitor.background_state()["logits"]))
        return monitor

    monkeypatch.setattr(supervisor, "Monitor", build)
    return counts


def run_with_file(folder, turns, at_s=0.0, models=MODELS):
    with closing(BackgroundFile(folder, models, lambda: at_s)) as file:
        return run(turns, background_file=file)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    run_with_file(folder, [(0, [EEG.info]), *signal(0, 45)])
    return json.loads((folder / FILE_NAME).read_text())


def test_it_survives_a_new_stream_and_a_defect(given_logits):
    other = SyntheticEeg(QUIET, rate_hz=125)
    run([(0, [EEG.info]), *signal(0, 45), MISSHAPEN, *signal(0, 12), (0, [other.info]), *signal(0, 1, other)])
    assert given_logits == [0, 3, 3]


@pytest.mark.parametrize(("age_s", "segments"), [(0, 3), (1800, 3), (1801, 0), (-60, 0)])
def test_a_restart_uses_it_within_half_an_hour(tmp_path, stored, given_logits, age_s, segments):
    (tmp_path / FILE_NAME).write_text(json.dumps(stored))
    run_with_file(tmp_path, SHORT_RUN, age_s)
    assert given_logits == [segments]


def test_another_seizure_model_does_not_use_it(tmp_path, stored):
    (tmp_path / FILE_NAME).write_text(json.dumps(stored))
    other = replace(MODELS[0], card=replace(MODELS[0].card, files=MODELS[1].card.files))
    with closing(BackgroundFile(tmp_path, [other], lambda: 0)) as file:
        assert file.recent() is None


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: json.dumps(stored)[:99],
        lambda stored: "[" * 100_000,
        lambda stored: "[]",
        lambda stored: json.dumps(stored | {"format_version": 2}),
        lambda stored: json.dumps(stored | {"scored_at_s": "noon"}),
        lambda stored: json.dumps(stored | {"background": stored["background"] | {"slow_uv": 3}}),
    ],
)
def test_a_damaged_file_is_logged_and_replaced(tmp_path, stored, caplog, damage):
    (tmp_path / FILE_NAME).write_text(damage(stored))
    assert [event["event"] for event in run_with_file(tmp_path, SHORT_RUN)][:1] == ["monitoring"]
    assert "learnt again" in caplog.text
    assert json.loads((tmp_path / FILE_NAME).read_text())["background"]["logits"] == []


def test_a_background_is_dropped_once_detection_keeps_failing(given_logits):
    events = run([(0, [EEG.info]), *signal(0, 45), *[MISSHAPEN] * 3, *signal(0, 12)])
    assert given_logits == [0, 3, 3, 0]
    assert len(starts(events, "monitoring")) == 2


def test_a_folder_that_cannot_be_written_stops_nothing(tmp_path, caplog):
    (tmp_path / "state").touch()
    assert run_with_file(tmp_path / "state", SHORT_RUN)[-1]["hops"]
    assert caplog.text.count("cannot be written") == 1


def test_it_is_saved_each_minute_without_waiting_and_dated_by_the_last_score(tmp_path, monkeypatch):
    written, disk_answers, now_s = [], threading.Event(), 0

    def slow_write(path, content):
        written.append(content["scored_at_s"])
        disk_answers.wait()

    monkeypatch.setattr(background_file, "write_json", slow_write)
    with closing(BackgroundFile(tmp_path, MODELS, lambda: now_s)) as file:
        for now_s in range(200):  # noqa: B007
            file.on_scored(dict)
        wait_for(lambda: written)
        disk_answers.set()
        now_s = 5000
    assert written == [60, 199]


def test_edge_run_keeps_it_for_a_board_and_not_for_the_demo(tmp_path):
    run_events("--demo", "--duration", 15, "--state", tmp_path)
    assert not (tmp_path / FILE_NAME).exists()
    with emulated() as board:
        run_events("--port", board.options["port"], "--duration", 45, "--state", tmp_path)
    assert json.loads((tmp_path / FILE_NAME).read_text())["background"]["logits"]
