import numpy as np
import pytest

from edge.labels import find_corpus, write_events
from edge.labels.verdicts import Opinion, Review, Verdict, is_reviewed, night_labels, read_review
from edge.nights.review import add_seizure, confirm_no_other_seizure, find_cases, set_verdict
from edge.recordings import Annotation, ReadOptions
from edge.recordings.night import NightRecording
from edge.recordings.night_files import find_nights
from firmware_bridge.errors import InputError
from tests.edge.nights.helpers import RAILS_UV, SMALL, record_sample_night, recording


@pytest.fixture
def night(tmp_path):
    return NightRecording(record_sample_night(tmp_path / "anna")[0])


def give(night, *opinions):
    for case, opinion in zip(find_cases(night, read_review(night.path)), opinions, strict=False):
        set_verdict(
            night,
            case.id,
            opinion,
            case.onset_s,
            case.end_s,
            revision=case.revision,
            seen_until_s=night.duration_s,
        )


def test_only_what_a_person_confirmed_becomes_a_label(night):
    detectors_own = (night.path / "events.jsonl").read_bytes()
    assert night_labels(night.path) == ()
    give(night, Opinion.UNSURE)
    assert (night_labels(night.path), is_reviewed(night.path)) == ((), True)
    give(night, Opinion.REAL, Opinion.FALSE)
    assert night_labels(night.path) == (Annotation(40, 30, "sz"), Annotation(130, 12, "bckg"))
    assert (night.path / "events.jsonl").read_bytes() == detectors_own


def test_training_finds_the_reviewed_nights_of_a_record_folder(night):
    record_sample_night(night.path.parent)
    give(night, Opinion.REAL, Opinion.FALSE)
    (entry,) = find_corpus(night.path.parent, ReadOptions()).entries
    assert (entry.person, entry.fully_labelled, entry.labels) == ("anna", False, night_labels(night.path))
    assert entry.open().duration_s == 240


def test_taking_back_every_verdict_leaves_the_night_unreviewed(night):
    give(night, Opinion.REAL, Opinion.FALSE)
    give(night, None, None)
    assert not is_reviewed(night.path)


def test_an_added_seizure_wins_over_a_false_alert_that_it_overlaps(night):
    give(night, None, Opinion.FALSE)
    add_seizure(night, 138, 160)
    assert night_labels(night.path) == (Annotation(130, 8, "bckg"), Annotation(138, 22, "sz"))


def test_confirming_no_other_seizure_leaves_out_alerts_without_a_verdict(night):
    give(night, Opinion.FALSE)
    confirm_no_other_seizure(night, confirmed=True, seen_until_s=night.duration_s, replaces_s=0)
    assert night_labels(night.path) == (Annotation(0, 100, "bckg"),)


def test_confirming_no_other_seizure_does_not_call_the_minutes_after_a_seizure_ordinary():
    review = Review({"a": Verdict("seizure", Opinion.REAL, 100, 160)}, clear_until_s=1000)
    assert review.labels() == [
        Annotation(0, 70, "bckg"),
        Annotation(100, 60, "sz"),
        Annotation(760, 240, "bckg"),
    ]


def test_a_false_suppression_is_not_called_background():
    assert Review({"a": Verdict("suppression", Opinion.FALSE, 100, 160)}).labels() == []


@pytest.mark.parametrize("extent", [(20, 10), (-1e5, 10), (230, 1e5), (10, 10), (float("nan"), 10)])
def test_a_seizure_must_lie_within_the_night(night, extent):
    with pytest.raises(InputError, match="must lie in this night"):
        add_seizure(night, *extent)


def test_newer_verdicts_are_refused_and_not_overwritten(night):
    (night.path / "verdicts.json").write_text('{"version": 2}')
    with pytest.raises(InputError, match="newer eeg-edge"):
        add_seizure(night, 1, 2)


@pytest.mark.parametrize("end_s", [10.001, 10.5])
def test_a_seizure_lasts_at_least_a_second(night, end_s):
    with pytest.raises(InputError, match="at least 1 s"):
        add_seizure(night, 10, end_s)


def test_blind_time_never_becomes_background(night):
    give(night, Opinion.FALSE, Opinion.FALSE)
    confirm_no_other_seizure(night, confirmed=True, seen_until_s=night.duration_s, replaces_s=0)
    assert night_labels(night.path) == (Annotation(0, 180, "bckg"), Annotation(210, 30, "bckg"))
    assert "\n210.00\t30.00\tbckg" in (night.path / "reviewed_events.tsv").read_text()


def test_background_that_the_release_wrote_over_blind_time_is_not_trained_on(night):
    write_events(night.path / "reviewed_events.tsv", [Annotation(0, 240, "bckg")], duration_s=240)
    (night.path / "verdicts.json").write_text('{"version": 1, "verdicts": {}, "clear_until_s": 240}')
    assert night_labels(night.path) == (Annotation(0, 180, "bckg"), Annotation(210, 30, "bckg"))


def test_a_seizure_is_labelled_through_rails_and_brief_gaps_but_not_where_no_sample_came(tmp_path):
    player = recording(tmp_path, SMALL)
    player.play(20)
    player.feed(np.full((4, 1000), RAILS_UV[1]), score=np.nan, lost_before=100)
    player.play(10, lost_before=2000)
    player.listener.close()
    night = NightRecording(find_nights(tmp_path)[0])
    add_seizure(night, 15, 55)
    assert night_labels(night.path) == (Annotation(15, 16, "sz"), Annotation(51, 4, "sz"))


def test_an_alert_raised_after_a_confirmation_takes_its_onset_out_of_the_background(tmp_path):
    player = recording(tmp_path, SMALL)
    player.play(100)
    player.settle()
    night = NightRecording(find_nights(tmp_path)[0])
    confirm_no_other_seizure(night, confirmed=True, seen_until_s=night.duration_s, replaces_s=0)
    player.play(5)
    player.say("seizure", onset=95)
    player.listener.close()
    assert night_labels(night.path) == (Annotation(0, 65, "bckg"),)
