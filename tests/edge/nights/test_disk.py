import errno
import os
import shutil
import threading

import edfio
import numpy as np

from edge.events import OpenConditions
from edge.nights import recorder as recorder
from edge.nights.coverage import NOT_RECORDED, Coverage
from edge.recordings.night import NightRecording
from edge.recordings.night_files import find_nights
from tests.edge.nights.helpers import SMALL, Player, recording, wait_until
from tests.simulated_host import SimulatedHost


def record(root, seconds=100, **options):
    player = recording(root, SMALL, **options)
    player.play(seconds)
    player.settle()
    player.listener.close()
    return player


def test_a_full_disk_becomes_an_event_and_a_gap_and_recording_resumes(tmp_path, monkeypatch):
    real_pwrite = os.pwrite

    def fills_up(descriptor, content, offset):
        real_pwrite(descriptor, content[: len(content) // 2], offset)
        raise OSError(errno.ENOSPC, "No space left on device")

    player = recording(tmp_path, SMALL)
    before = player.play(30)
    player.settle()
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", fills_up)
        for _ in range(3):
            player.play(10)
            player.settle()
        player.say("seizure")
        player.settle()
    player.play(20)
    player.settle()
    after = player.play(20)
    player.settle()
    player.listener.close()

    start, end = player.told("recording_failed")
    assert ("No space left" in start.detail, end.state) == (True, "end")
    night = NightRecording(find_nights(tmp_path)[0])
    np.testing.assert_allclose(night.excerpt(0, 29), before[:, :2900], atol=1e-9)
    np.testing.assert_allclose(night.excerpt(80, 100), after, atol=1e-9)
    assert [each.cause for each in Coverage(night).blind] == [NOT_RECORDED]
    assert "seizure" in [logged.event.event for logged in night.events]
    assert all(edfio.read_bdf(path).duration for path in night.path.glob("*.bdf"))


def test_deleting_the_folder_while_it_is_recorded_is_noticed_and_recording_resumes(tmp_path):
    player = recording(tmp_path / "nights", SMALL)
    player.play(10)
    player.settle()
    shutil.rmtree(tmp_path / "nights")
    for _ in range(5):
        last = player.play(10)
        player.settle()
    player.listener.close()
    assert [event.state for event in player.told("recording_failed")] == ["start", "end"]
    night = NightRecording(find_nights(tmp_path / "nights")[0])
    np.testing.assert_allclose(night.excerpt(50, 60), last, atol=1e-9)
    assert "hour-000.bdf is missing" in night.warnings[0]


def test_a_hung_disk_holds_up_nothing_and_memory_stays_bounded(tmp_path, monkeypatch):
    answering = threading.Event()
    monkeypatch.setattr(recorder, "_QUEUE_BYTES", 200_000)
    monkeypatch.setattr(os, "fsync", lambda descriptor: answering.wait())
    player = recording(tmp_path, SMALL)
    try:
        for _ in range(30):
            player.feed(player.noise(10))
        player.say("seizure")
        assert [event.state for event in player.told("recording_slow")] == ["start"]
    finally:
        answering.set()
    player.settle()
    last = player.play(10)
    player.listener.close()
    assert player.told("recording_slow")[-1].state == "end"
    night = NightRecording(find_nights(tmp_path)[0])
    assert np.isnan(night.excerpt(70, 300)).all()
    np.testing.assert_allclose(night.excerpt(300, 310), last, atol=1e-9)
    assert "seizure" in [logged.event.event for logged in night.events]


def test_a_slow_disk_is_reported_before_anything_is_dropped(tmp_path, monkeypatch):
    answering = threading.Event()
    monkeypatch.setattr(recorder, "_SLOW_AFTER_S", 0.05)
    monkeypatch.setattr(os, "fsync", lambda descriptor: answering.wait())
    player = recording(tmp_path, SMALL)
    player.play(10)
    try:
        wait_until(lambda: player.turn() or player.told("recording_slow"))
    finally:
        answering.set()
    player.listener.close()
    assert NightRecording(find_nights(tmp_path)[0]).duration_s == 10


def test_signal_reaches_the_disk_itself_within_five_seconds(tmp_path, monkeypatch):
    durable_s = [0]

    def note_sync(descriptor):
        for hour in tmp_path.glob("*/hour-000.bdf"):
            if os.path.sameopenfile(descriptor, probe := os.open(hour, os.O_RDONLY)):
                durable_s.append(edfio.read_bdf(hour).duration)
            os.close(probe)

    monkeypatch.setattr(os, "fsync", note_sync)
    player = recording(tmp_path, SMALL)
    for _ in range(60):
        player.play(0.25)
        player.settle()
        assert player.t - durable_s[-1] < 4
    player.listener.close()


def test_an_unusable_folder_is_an_event_and_recording_begins_once_it_is_mended(tmp_path):
    (tmp_path / "file").touch()
    player = recording(tmp_path / "file" / "nights", SMALL)
    player.play(10)
    player.settle()
    assert "Give --record a folder" in player.told("recording_failed")[0].detail
    (tmp_path / "file").unlink()
    for _ in range(3):
        last = player.play(10)
        player.settle()
    player.listener.close()
    assert [event.state for event in player.told("recording_failed")] == ["start", "end"]
    night = NightRecording(find_nights(tmp_path / "file" / "nights")[0])
    np.testing.assert_allclose(night.excerpt(30, 40), last, atol=1e-9)


def test_nothing_is_recorded_into_a_nights_own_folder(tmp_path):
    record(tmp_path, 10)
    (night,) = find_nights(tmp_path)
    before = sorted(night.iterdir())
    assert "the folder that holds it" in record(night, 10).told("recording_failed")[0].detail
    assert sorted(night.iterdir()) == before


def test_a_simulated_host_drives_the_recorder_without_a_thread(tmp_path):
    host, threads = SimulatedHost(), set(threading.enumerate())
    player = Player(
        recorder.Recorder(tmp_path, reports := OpenConditions(), cap_bytes=10**9, host=host),
        reports,
        SMALL,
        host,
    )
    played = player.feed(player.noise(10))
    assert (find_nights(tmp_path), set(threading.enumerate()) - threads) == ([], set())
    host.sleep(1)
    player.listener.close()
    np.testing.assert_allclose(NightRecording(find_nights(tmp_path)[0]).excerpt(0, 10), played, atol=1e-9)
