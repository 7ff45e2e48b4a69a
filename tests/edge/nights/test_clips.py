import edfio
import numpy as np

from edge.events import Event, Priority, State
from edge.labels import find_corpus
from edge.nights.clips import NOTICE
from edge.recordings import ReadOptions, open_recording
from edge.recordings.night import detector_mark
from tests.edge.nights.helpers import recording_clips


def clips(folder):
    return sorted(folder.glob("*.edf"))


def test_a_clip_runs_from_a_minute_before_the_onset_to_two_after_the_alert(tmp_path):
    player = recording_clips(tmp_path)
    before = player.play(200)
    player.say("seizure", onset=192)
    player.say("bad_electrode", electrode="F7")
    after = player.play(200, lost_before=300)
    player.listener.close()
    (path,) = clips(tmp_path)
    expected = np.concatenate([before[:, 13_200:], np.full((4, 300), np.nan), after[:, :11_700]], axis=1)
    np.testing.assert_allclose(next(open_recording(path).blocks(999)).uv, expected, atol=0.01)
    marks = {mark.text: mark.onset for mark in edfio.read_edf(path).annotations}
    assert (marks[NOTICE], marks["detector: seizure estimated onset"]) == (0, 60)
    assert marks["detector: seizure start"] == 68


def test_a_clip_exists_at_once_and_is_finished_when_the_run_ends_early(tmp_path):
    player = recording_clips(tmp_path)
    player.play(20)
    player.say("suppression")
    player.turn()
    player.settle()
    assert [open_recording(path).duration_s for path in clips(tmp_path)] == [20]
    player.play(7)
    player.listener.close()
    assert [open_recording(path).duration_s for path in clips(tmp_path)] == [27]


def test_the_end_of_a_long_seizure_gets_a_clip_of_its_own(tmp_path):
    player = recording_clips(tmp_path)
    player.play(10)
    for seconds in (30, 200):
        player.say("seizure")
        player.play(seconds)
        player.say("seizure", "end")
    player.play(130)
    player.listener.close()
    assert [open_recording(path).duration_s for path in clips(tmp_path)] == [130, 160, 180]


def test_the_cap_drops_the_oldest_clips_but_never_a_seizures_or_another_file(tmp_path):
    (tmp_path / "0001_mine.edf").write_bytes(bytes(10**6))
    player = recording_clips(tmp_path, cap_bytes=400_000)
    for kind in ("seizure", "suppression", "marked_seizure", "suppression", "suppression", "board_seizure"):
        player.play(130)
        player.say(kind)
    player.play(130)
    player.listener.close()
    assert [int(path.name[:4]) for path in clips(tmp_path)] == [1, 1, 3, 4, 5, 6]


def test_a_clip_that_cannot_be_saved_becomes_an_event(tmp_path):
    (tmp_path / "file").touch()
    player = recording_clips(tmp_path / "file" / "clips")
    player.play(10)
    player.say("seizure")
    player.turn()
    player.settle()
    player.listener.close()
    assert "Cannot save a clip" in player.told("clip_failed")[0].detail


def test_clips_are_never_training_labels(tmp_path):
    player = recording_clips(tmp_path)
    player.play(30)
    player.say("seizure")
    player.listener.close()
    corpus = find_corpus(tmp_path, ReadOptions())
    assert (len(corpus.entries), len(corpus.skipped)) == (0, 1)


def test_an_end_that_nobody_saw_is_not_marked_as_an_end():
    event = Event("seizure", State.END, Priority.LOW, 20.0, 10.0, "Stopped.", {"unresolved": True})
    assert detector_mark(event) == "detector: seizure unresolved"
