"""A whole night: its parts, its blind time by cause, and what damage costs."""

import json
from datetime import timedelta
from itertools import groupby
from types import SimpleNamespace

import numpy as np
import pytest

from edge.events import Event, OpenConditions, Priority, State
from edge.live.listener import Status
from edge.nights import coverage
from edge.nights.coverage import DAMAGED
from edge.nights.night import NOT_RUNNING, list_nights, read_night
from edge.nights.recorder import Recorder
from edge.recordings import open_recording
from edge.recordings.night import NightRecording
from edge.recordings.night_files import find_nights
from firmware_bridge.errors import InputError
from tests.edge.nights.helpers import (
    EVENING,
    SMALL,
    ManualClock,
    Player,
    monitor_night,
    record_sample_night,
    recording,
)
from tests.simulated_host import SimulatedHost

RAILED = "too few good channels (railed)"


def nights_in(root):
    return [read_night(each) for each in list_nights(root)]


def blind_of(night):
    spells = groupby(night.blind, key=lambda each: each.cause)
    return [(cause, pytest.approx(sum(each.duration_s for each in same), abs=2.5)) for cause, same in spells]


def test_one_long_loss_is_split_by_cause_from_the_start_of_the_run(tmp_path):
    eeg = (20, "background")
    steps = (70, "no such port"), eeg, (6, "unplugged"), (300, "rail"), eeg, (40, "rail"), (16, "unplugged")
    folder = monitor_night(tmp_path, *steps)
    (night,) = nights_in(tmp_path)
    assert blind_of(night) == [
        ("Waiting for the board: no such port", 70),
        (coverage.WAITING_FOR_WINDOW, 10),
        ("unplugged", 6),
        (RAILED, 350),
        ("unplugged", 16),
    ]
    assert (night.began, find_nights(tmp_path)) == (EVENING, [folder])
    assert night.monitored_s + night.blind_s == pytest.approx(472, abs=2.5)
    assert sum(night.blind_by_cause.values()) == pytest.approx(night.blind_s)
    assert NightRecording(folder).start_time - EVENING == timedelta(seconds=72)  # The first block's arrival.


def test_a_board_that_never_answers_leaves_a_blind_night_even_after_kill_9(tmp_path):
    host = SimulatedHost()
    recorder = Recorder(tmp_path, OpenConditions(), cap_bytes=10**9, host=host)
    recorder.on_event(Event("signal_lost", State.START, Priority.HIGH, 0, 0, "", {"cause": "no such port"}))
    for minute in range(120):
        host.sleep(60)
        recorder.on_status(Status(0, False, {}, 0, 0, None, 0, lambda: None, None, "no such port"))
        if minute == 29:
            recorder.on_event(Event("marked_seizure", State.START, Priority.LOW, 0, 0, "", id="pressed"))
    host.sleep(1)
    host.kill(recorder)
    (night,) = nights_in(tmp_path)
    assert (night.monitored_s, night.blind_by_cause) == (0, {"Waiting for the board: no such port": 7200})
    assert [case.onset - EVENING for case in night.cases] == [timedelta(minutes=30, seconds=-15)]
    with pytest.raises(InputError, match="the board never answered"):
        open_recording(night.parts[0].path)


def test_a_board_that_is_off_for_days_leaves_a_blind_night_for_each(tmp_path):
    steps = (30, "background"), (2 * 86_400, "unplugged"), (30, "background")
    monitor_night(tmp_path, *steps, silent_turn_s=600)
    nights = nights_in(tmp_path)
    assert [night.evening.day for night in nights] == [7, 8, 9]
    assert [night.monitored_s for night in nights] == pytest.approx([20, 0, 20], abs=1.5)
    assert sum(night.monitored_s + night.blind_s for night in nights) == pytest.approx(172_860, abs=5)
    assert next(iter(nights[2].blind_by_cause)) == "Waiting for the board: unplugged"
    assert np.isfinite(nights[2].parts[0].recording.excerpt(0, 30)).all()


def test_signal_that_is_scored_but_not_trusted_is_blind(tmp_path):
    player = recording(tmp_path, SMALL)
    player.play(20)
    player.say("signal_lost", cause="in any words")
    player.play(30)
    player.say("signal_lost", "end", onset=20)
    player.listener.close()
    assert blind_of(*nights_in(tmp_path)) == [("in any words", 30)]


def test_causes_are_logged_as_they_happen_and_two_faults_in_turn_do_not_flood_the_log(tmp_path):
    player = recording(tmp_path, SMALL)
    player.play(10)
    player.good_pairs = 0
    for fault in ["railed"] * 20 + ["flat"] * 20 + ["railed", "flat"] * 30:
        player.snapshot = SimpleNamespace(electrodes={"F7": fault, "P7": fault, "F8": "mains"})
        player.play(1, score=np.nan)
    player.play(10, block_s=1)
    player.listener.close()
    (night,) = nights_in(tmp_path)
    assert [each.cause for each in night.blind[:3]] == [RAILED, "too few good channels (flat)", RAILED]
    assert night.blind[1].duration_s == 20
    assert (len(night.blind), night.blind_s) == (14, 100)


def test_signal_replayed_faster_than_real_time_is_timed_by_its_samples(tmp_path):
    player = recording(tmp_path, SMALL)
    player.play(30)
    player.clock.seconds = 1
    player.listener.close()
    (night,) = nights_in(tmp_path)
    assert night.ended - night.began == timedelta(seconds=30)


def test_the_wait_for_a_fast_emulator_is_not_taken_for_its_backlog(tmp_path):
    clock = ManualClock()
    recorder = Recorder(tmp_path, reports := OpenConditions(), cap_bytes=10**9, host=clock)
    clock.seconds = 8
    player = Player(recorder, reports, SMALL, clock)
    for _ in range(10):
        clock.seconds -= 11.8
        player.play(12, block_s=12)
    recorder.close()
    assert nights_in(tmp_path)[0].blind_s == 8


@pytest.fixture
def parts(tmp_path):
    starts = (EVENING + timedelta(hours=hours) for hours in (0, 1, 3))
    return [record_sample_night(tmp_path, clock=ManualClock(start))[0] for start in starts]


def test_restarts_make_one_night_whose_times_add_up(parts, tmp_path):
    (night,) = nights_in(tmp_path)
    assert (len(night.cases), night.monitored_s, night.problems) == (6, pytest.approx(600), [])
    assert night.monitored_s + night.blind_s == pytest.approx((night.ended - night.began).total_seconds())
    assert night.blind_by_cause[NOT_RUNNING] == 3 * 3600 - 480


@pytest.mark.parametrize("content", [None, "", "[]", '{"version": 1}', '{"version": 99}', "\0" * 40])
def test_a_damaged_manifest_costs_only_its_own_part(parts, tmp_path, content):
    manifest = parts[1] / "night.json"
    intact = manifest.read_text()
    manifest.unlink() if content is None else manifest.write_text(content)
    (night,) = nights_in(tmp_path)
    assert (len(night.cases), night.blind_by_cause[DAMAGED]) == (4, 240)
    assert night.monitored_s + night.blind_s == pytest.approx(3 * 3600 + 240)
    assert str(manifest) in night.problems[0]
    assert "not counted here: 2" in night.problems[0]
    manifest.write_text(intact)
    assert len(nights_in(tmp_path)[0].cases) == 6


@pytest.mark.parametrize("onset_s", ["soon", None, float("nan"), 1e300])
def test_damaged_verdicts_cost_only_their_own_parts_verdicts(parts, tmp_path, onset_s):
    verdict = {"event": "seizure", "opinion": "real", "onset_s": onset_s, "end_s": 9}
    content = {"version": 1, "verdicts": {"a": verdict}, "clear_until_s": 0}
    (parts[0] / "verdicts.json").write_text(json.dumps(content))
    (night,) = nights_in(tmp_path)
    assert (len(night.cases), night.monitored_s) == (6, pytest.approx(600))
    assert [bool(part.verdicts_problem) for part in night.parts] == [True, False, False]
