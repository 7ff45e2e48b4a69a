import json
import subprocess
import sys
from dataclasses import replace
from datetime import timedelta

import edfio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.events import OpenConditions
from edge.nights.coverage import BRIEF_GAP, Coverage
from edge.nights.recorder import Recorder
from edge.recordings import open_recording
from edge.recordings.night import NightRecording
from edge.recordings.night_files import find_nights
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo
from tests.edge.nights.helpers import (
    CYTON,
    EVENING,
    RAILS_UV,
    SMALL,
    UV_PER_COUNT,
    ManualClock,
    Player,
    record_sample_night,
    recording,
)

LOST = np.inf


def unrolled(blocks):
    """One array in which a lost sample is infinite, and so told from one that is missing."""
    parts = [np.pad(b.uv, ((0, 0), (b.lost_before, 0)), constant_values=LOST) for b in blocks]
    return np.concatenate(parts, axis=1)


def finish(player, root):
    player.listener.close()
    return open_recording(find_nights(root)[-1])


@settings(max_examples=20)
@given(
    rate_hz=st.sampled_from([100.0, 125.0, 256.0, 173.61]),
    blocks=st.lists(
        st.tuples(st.sampled_from([0, 0, 1, 256, 3001, 40_000]), st.integers(1, 700), st.integers(0, 3)),
        min_size=1,
        max_size=6,
    ),
)
def test_counts_gaps_missing_values_and_rails_come_back_exactly(tmp_path_factory, rate_hz, blocks):
    root = tmp_path_factory.mktemp("nights")
    player, sent = recording(root, replace(SMALL, rate_hz=rate_hz)), []
    for lost, count, fault in blocks:
        uv = player.noise(count / rate_hz)
        if fault == 1:
            uv[0], uv[1] = RAILS_UV
        elif fault > 1:
            uv[: 1 if fault == 2 else None, count // 2 :] = np.nan
        sent += [np.full((4, lost), LOST), player.feed(uv, lost_before=lost)]
    night = finish(player, root)
    np.testing.assert_allclose(unrolled(night.blocks(3.0)), np.concatenate(sent, axis=1), rtol=0, atol=1e-9)
    assert night.info == player.info
    assert night.duration_s == pytest.approx(player.t)


def test_a_source_without_rails_is_never_clipped(tmp_path):
    player = recording(tmp_path, replace(SMALL, rails_uv=None))
    sent = [player.feed(player.noise(5) * gain + 0.123) for gain in (1, 1000, 1)]
    read = unrolled(finish(player, tmp_path).blocks())
    np.testing.assert_allclose(read[:, :400], sent[0][:, :400], atol=3e-4)
    np.testing.assert_allclose(read, np.concatenate(sent, axis=1), atol=0.04)


def test_a_new_file_begins_each_hour(tmp_path):
    player = recording(tmp_path, SMALL)
    sent = player.play(3700, block_s=70)
    night = finish(player, tmp_path)
    first, second = (edfio.read_bdf(path) for path in sorted(night.path.glob("*.bdf")))
    assert (first.duration, second.duration) == (3600, 100)
    assert second.startdatetime - first.startdatetime == timedelta(hours=1)
    np.testing.assert_allclose(night.excerpt(3590, 3610), sent[:, 359_000:361_000], atol=1e-9)


def test_a_night_replays_its_acceleration(tmp_path):
    player = recording(tmp_path)
    t = np.arange(1500) / 250
    moves_g = np.outer([0.5, -0.25, 0.1], np.sin(2 * np.pi * 8 * t)) + np.array([[0], [0], [1]])
    player.feed(player.noise(2), acceleration_g=moves_g[:, :500])
    player.feed(player.noise(4)[:, 9:], lost_before=9, acceleration_g=moves_g[:, 509:])
    night = finish(player, tmp_path)
    for block_s in (0.1, 60):
        replayed_g = np.hstack([block.acceleration_g for block in night.blocks(block_s)])
        sent_g = np.delete(moves_g, range(500, 509), axis=1)
        np.testing.assert_allclose(replayed_g, sent_g, atol=0.31)  # held for up to three samples
        np.testing.assert_allclose(replayed_g[:, [0, 3, 7, 250]], sent_g[:, [0, 3, 7, 250]], atol=1e-5)


def test_a_night_without_an_accelerometer_replays_no_acceleration(tmp_path):
    player = recording(tmp_path)
    player.feed(player.noise(2))
    assert [block.acceleration_g for block in finish(player, tmp_path).blocks()] == [None]


def test_other_readers_find_signal_movement_scores_events_and_gaps(tmp_path):
    import mne

    player = recording(tmp_path)
    sent = player.feed(player.noise(3), acceleration_g=np.tile([[0.5], [-0.25], [1.0]], 750), score=0.75)
    for electrode in CYTON.labels:  # more than the last records have room for
        player.say("bad_electrode", electrode=electrode)
    player.say("seizure")
    player.feed(player.noise(0.5), lost_before=125)
    path = finish(player, tmp_path).path / "hour-000.bdf"

    file = edfio.read_bdf(path)
    np.testing.assert_array_equal(file.get_signal("C3").digital[:750], np.rint(sent[2] / UV_PER_COUNT))
    assert file.get_signal("Accel Y").data[:100] == pytest.approx(-0.25, abs=1e-5)
    assert file.get_signal("p(seizure)").data[:30] == pytest.approx(0.75, abs=1e-5)
    assert {(3, None, "detector: seizure start"), (3, 0.5, "BAD_ACQ_SKIP")} <= set(file.annotations)
    raw = mne.io.read_raw_bdf(path, verbose="error")
    np.testing.assert_allclose(raw.get_data("C3")[0, :750] * 1e6, sent[2], atol=0.03)
    ours = open_recording(path)
    assert (ours.written_by_us, ours.info.labels) == (True, CYTON.labels)
    assert np.isnan(next(ours.blocks()).uv[:, 750:875]).all()


_KILLED = """
import os, signal, sys
from pathlib import Path
from tests.edge.nights.helpers import recording
player = recording(Path(sys.argv[1]))
player.say("seizure")
player.play(20.9, block_s=0.1)
player.settle()
os.kill(os.getpid(), signal.SIGKILL)
"""


def test_kill_9_loses_under_two_seconds_and_the_file_opens(tmp_path, pytestconfig):
    result = subprocess.run([sys.executable, "-c", _KILLED, tmp_path], cwd=pytestconfig.rootpath, check=False)
    assert result.returncode == -9
    night = NightRecording(find_nights(tmp_path)[0])
    assert night.duration_s >= 19
    assert edfio.read_bdf(night.path / "hour-000.bdf").duration == night.duration_s
    assert [logged.event.event for logged in night.events] == ["seizure"]
    assert not night.times.readings[-1].closing


def test_what_a_power_cut_tore_is_skipped_and_the_next_run_mends_the_file(tmp_path):
    folder, _ = record_sample_night(tmp_path)
    hour, log = folder / "hour-000.bdf", folder / "events.jsonl"
    hour.write_bytes(hour.read_bytes()[:-100])
    log.write_bytes(log.read_bytes() + b'{"id": "to\0\0\0')
    night = NightRecording(folder)
    assert (night.duration_s, len(night.events)) == (239, 6)
    recording(tmp_path).listener.close()
    assert edfio.read_bdf(hour).duration == 239


def test_zeros_that_were_never_written_are_not_signal(tmp_path):
    folder, _ = record_sample_night(tmp_path)
    with (folder / "hour-000.bdf").open("ab") as hour:
        hour.write(bytes(30_000))
    assert NightRecording(folder).duration_s == 240


def test_a_new_layout_begins_a_new_night_that_counts_from_zero(tmp_path):
    player = recording(tmp_path)
    player.play(12)
    player.info = StreamInfo("cyton-daisy", 125.0, CYTON.labels * 2)
    player.listener.on_stream(player.info, player.t)
    player.play(8)
    player.say("seizure", onset=15)
    night = finish(player, tmp_path)
    assert (len(find_nights(tmp_path)), night.info, night.duration_s) == (2, player.info, 8)
    assert (night.events[0].event.onset, night.events[0].event.t) == (3, 8)


def test_a_run_is_cut_at_noon_but_not_during_a_seizure(tmp_path):
    player = recording(tmp_path, SMALL, clock=ManualClock(EVENING.replace(hour=10, minute=55)))
    player.play(0.5)
    player.play(10, lost_before=380_000)
    player.say("seizure")
    player.play(200)
    player.say("seizure", "end")
    player.play(30)
    player.listener.close()
    first, second = map(NightRecording, find_nights(tmp_path))
    assert (first.duration_s, second.duration_s) == (4011, 29.5)
    assert Coverage(second).blind == ()


def test_order_and_times_survive_a_clock_that_jumps_back(tmp_path):
    clock = ManualClock(EVENING + timedelta(days=400), is_synchronized=False)
    player = recording(tmp_path, SMALL, clock=clock)
    player.play(30)
    player.say("seizure")
    clock.start, clock.is_synchronized = EVENING, True
    player.play(100)
    player.say("seizure", "end")
    night = finish(player, tmp_path)
    times = [night.times.at(logged.event.t) - EVENING for logged in night.events]
    assert times == [timedelta(seconds=30), timedelta(seconds=130)]
    assert night.start_time == EVENING
    assert night.times.jumps == [(40, -400 * 86_400)]
    recording(tmp_path, clock=clock).listener.close()
    assert [path.name[:9] for path in find_nights(tmp_path)] == ["0001_2027", "0002_2026"]


def test_blind_time_is_counted_with_its_causes(tmp_path):
    coverage = Coverage(NightRecording(record_sample_night(tmp_path)[0]))
    assert (coverage.monitored_s, coverage.blind_s) == pytest.approx((200, 40))
    assert [each.cause[:13] for each in coverage.blind] == ["Waiting for a", "the board was"]


def test_brief_gaps_are_blind_time_too(tmp_path):
    player = recording(tmp_path, SMALL)
    player.play(10)
    for gap in range(6):
        if gap == 4:
            player.say("signal_intermittent", cause="samples are missing")
        player.play(9.5, lost_before=50)
    coverage = Coverage(finish(player, tmp_path))
    assert coverage.blind_s == pytest.approx(3)
    assert [each.cause for each in coverage.blind] == [BRIEF_GAP] * 4 + ["samples are missing"] * 2


def test_a_signal_that_never_comes_back_is_blind_time(tmp_path):
    player = recording(tmp_path, SMALL)
    player.play(20)
    player.say("signal_lost", cause="flat battery")
    player.clock.seconds += 7200
    (blind,) = Coverage(finish(player, tmp_path)).blind
    assert (blind.start_s, blind.end_s, blind.cause) == (20, 7220, "flat battery")


@pytest.mark.parametrize(
    ("change", "message"),
    [({"version": 99}, "newer eeg-edge"), ({"files": [1]}, "damaged"), ({"info": None}, "damaged")],
)
def test_a_newer_or_damaged_night_is_refused(tmp_path, change, message):
    recording(tmp_path).listener.close()
    manifest = find_nights(tmp_path)[0] / "night.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | change))
    with pytest.raises(InputError, match=message):
        NightRecording(manifest.parent)


def test_signal_that_queued_during_a_slow_start_is_not_also_a_wait_for_the_board(tmp_path):
    reports, clock = OpenConditions(), ManualClock()
    recorder = Recorder(tmp_path, reports, cap_bytes=10**9, host=clock)
    clock.seconds += 8  # The board answers after 3 s, and the loop reads its first 5 s at once.
    player = Player(recorder, reports, clock=clock)
    clock.seconds -= 5
    player.feed(player.noise(5))
    player.play(20)
    recorder.close()
    night = NightRecording(find_nights(tmp_path)[0])
    assert (night.run_start_s, night.run_end_s) == (-3, 25)
