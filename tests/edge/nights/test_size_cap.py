"""The size cap takes only the EEG that lies away from episodes."""

import shutil

import edfio
import numpy as np
import pytest

from edge.labels.verdicts import night_labels
from edge.nights import size_cap
from edge.nights.diary import diary_night
from edge.nights.night import list_nights, read_night, read_part
from edge.nights.review import add_seizure
from edge.pages.review import ReviewSite
from edge.pages.server import PageRequest
from edge.recordings import open_recording
from edge.recordings.night import NightRecording
from edge.recordings.night_files import find_nights
from tests.edge.nights.helpers import SMALL, recording
from tests.edge.nights.study import clock, export, judge, quiet_night, rows, snapshot

KEPT = [(220, 610), (1220, 1590)]


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    """Half an hour: a seizure at 400 s, a gap at 900 s, and a seizure added at 1400 s."""
    player = recording(root := tmp_path_factory.mktemp("nights"), SMALL, clock=clock())
    player.play(430, block_s=100)
    player.say("seizure", onset=400)
    player.say("seizure", "end", onset=400, duration_s=30)
    player.play(470, block_s=100)
    player.play(880, block_s=100, lost_before=2000)
    player.listener.close()
    (folder,) = find_nights(root)
    add_seizure(NightRecording(folder), 1400, 1410)
    return judge(folder, "false", vouch=True)


@pytest.fixture
def night(sample, tmp_path):
    return shutil.copytree(sample, tmp_path / "anna" / sample.name)


def size_bytes(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def free_some_room(root):
    losses = []
    size_cap.make_room(root, cap_bytes=size_bytes(root), wanted_bytes=1, keep=None, on_loss=losses.append)
    return losses


def summary(root):
    return [(diary_night(night), night.blind_by_cause) for night in map(read_night, list_nights(root))]


def whole(root):
    return [int(path.name[:4]) for path in find_nights(root) if not NightRecording(path).deleted_spans]


def test_the_log_the_verdicts_the_figures_and_each_episodes_eeg_stay(night, sample):
    before, files = summary(night.parent), snapshot(night)
    assert free_some_room(night.parent) == [night]
    assert summary(night.parent) == before
    assert {path.name for path in files if snapshot(night).get(path) != files[path]} == {
        "night.json",
        "hour-000.bdf",
    }
    trimmed, original = NightRecording(night), NightRecording(sample)
    assert trimmed.deleted_spans == [(0, 220), (610, 1220), (1590, 1800)]
    for span in KEPT:
        np.testing.assert_array_equal(trimmed.excerpt(*span), original.excerpt(*span))
    np.testing.assert_array_equal(trimmed.scores[1]["seizure"], original.scores[1]["seizure"])
    assert size_bytes(night) < size_bytes(sample) / 2
    files = {path.name: edfio.read_bdf(path) for path in night.glob("*.bdf")}
    assert (210, None, "detector: seizure start") in files["episode-000-0.bdf"].annotations
    assert files["scores-000.bdf"].duration == 1800


def test_deleted_eeg_is_no_label_for_training_or_export_and_the_page_says_so(night, tmp_path):
    free_some_room(night.parent)
    labels = [(220, 610, "bckg"), (1220, 1370, "bckg"), (1400, 1410, "sz")]
    assert [(each.onset_s, each.end_s, each.text) for each in night_labels(night)] == labels
    assert sum(block.uv.shape[1] for block in open_recording(night).blocks()) == 76_000
    export(night.parent, "--bids", tmp_path / "out")
    events = rows(next(tmp_path.glob("out/*/*/eeg/*events.tsv")))
    assert [float(row["onset"]) for row in events if row["eventType"] == "bckg"] == [220, 1220]
    page = ReviewSite(night.parent)(PageRequest("GET /", {"night": night.name})).body
    assert "only around its episodes" in page
    assert "has deleted EEG here" in page


def test_an_export_is_not_overwritten_with_less_eeg_than_it_has(night, tmp_path):
    export(night.parent, "--bids", tmp_path / "old")
    free_some_room(night.parent)
    assert "has since deleted" in export(night.parent, "--bids", tmp_path / "old", "--overwrite", status=2)
    for _ in range(2):
        export(night.parent, "--bids", tmp_path / "new", "--overwrite")


def test_old_unreviewed_nights_go_first_and_the_latest_last(tmp_path, monkeypatch):
    monkeypatch.setattr(size_cap, "_RECENT_RECORDINGS", 1)
    nights = [quiet_night(tmp_path, day) for day in range(4)]
    judge(nights[0], vouch=True)
    steps = [(free_some_room(tmp_path), whole(tmp_path)) for _ in range(4)]
    assert steps == [([], [1, 3, 4]), ([], [1, 4]), (nights[:1], [4]), ([], [])]


def test_the_recorder_makes_room_and_reports_a_reviewed_night(night):
    cap_bytes = size_bytes(night) + 200_000
    player = recording(night.parent, SMALL, cap_bytes=cap_bytes)
    player.play(300)
    player.settle()
    player.listener.close()
    assert player.told("night_deleted")[0].extra == {"subject": night.name}
    assert (whole(night.parent), player.told("recording_failed")) == ([2], [])
    assert size_bytes(night.parent) <= cap_bytes


@pytest.mark.parametrize("name", ["events.jsonl", "verdicts.json", "night.json"])
def test_a_night_whose_episodes_are_unknown_keeps_all_its_eeg(night, name):
    (night / name).write_text("")
    before = snapshot(night)
    free_some_room(night.parent)
    assert snapshot(night) == before


@pytest.mark.parametrize("steps", [0, 1])
def test_a_crash_before_or_after_the_manifest_changes_loses_nothing(night, monkeypatch, steps):
    before, remaining = summary(night.parent), [None] * steps
    with monkeypatch.context() as patch, pytest.raises(IndexError):  # noqa: PT012
        patch.setattr(size_cap, "sync_folder", lambda _: remaining.pop())
        free_some_room(night.parent)
    assert summary(night.parent) == before
    free_some_room(night.parent)
    assert (summary(night.parent), list(night.glob("hour-*"))) == (before, [])
    assert all(np.isfinite(read_part(night).recording.excerpt(*span)).all() for span in KEPT)


def test_nothing_is_deleted_if_that_would_not_help_or_while_it_is_recorded(tmp_path):
    quiet_night(tmp_path, seconds=10)
    other = recording(tmp_path, SMALL)
    other.play(200)
    other.settle()
    player = recording(tmp_path, SMALL, cap_bytes=200_000)
    player.play(10)
    player.settle()
    for each in (player, other):
        each.listener.close()
    assert "size cap" in player.told("recording_failed")[0].detail
    assert whole(tmp_path) == [1, 2, 3]


def test_with_nothing_left_to_delete_recording_stops_at_the_cap(tmp_path):
    player = recording(tmp_path, SMALL, cap_bytes=300_000)
    player.play(400)
    player.listener.close()
    assert 100_000 < size_bytes(tmp_path) <= 300_000
