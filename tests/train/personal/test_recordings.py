from datetime import UTC, datetime
from pathlib import Path

import pytest

from edge.labels import Entry
from edge.recordings import Annotation
from edge.support.settings import read_table
from firmware_bridge.errors import InputError
from train.personal.comparing import verdict
from train.personal.recordings import recordings_of, split_in_time
from train.personal.tuning import Tuning

TEXTS = {"s": "sz", "b": "bckg", "p": "postictal"}


def entry(name, text="bckg", *, person="a", day=None):
    start_time = day and datetime(2026, 1, day, tzinfo=UTC)
    return Entry(Path(name), person, "here", (Annotation(0, 30, text),), start_time=start_time)


@pytest.mark.parametrize(
    "parts", ["b||", "b||b", "s||s", "sp||", "sp|sp|sp", "bbb|b|bb", "sss|s|ss", "bbsb|bs|bbs"]
)
def test_recordings_are_cut_in_time_order_and_a_postictal_file_stays_with_its_seizure(parts):
    letters = parts.replace("|", "")
    split = split_in_time([entry(f"x/{place}", TEXTS[letter]) for place, letter in enumerate(letters)])
    assert (*split.train, *split.validation, *split.test) == tuple(f"x/{n}" for n in range(len(letters)))
    assert [len(split.train), len(split.validation), len(split.test)] == [*map(len, parts.split("|"))]


def test_time_order_is_the_clocks_or_else_the_numbers_in_the_names():
    dated = [entry("a", day=3), entry("b", day=2)]
    assert recordings_of(dated, None) == dated[::-1]
    numbered = [entry("run-10"), entry("run-9")]
    assert recordings_of(numbered, "sub-a") == numbered[::-1]


def test_nights_go_by_their_numbers_whatever_the_clock_said(tmp_path):
    nights = [entry(tmp_path / "0001_2026-01-09", day=9), entry(tmp_path / "0002_2026-01-01", day=1)]
    for night in nights:
        night.path.mkdir()
    assert recordings_of(nights[::-1], None) == nights


@pytest.mark.parametrize("person", [None, "c"])
def test_among_several_people_one_must_be_named(person):
    with pytest.raises(InputError, match="--person one of a, b"):
        recordings_of([entry("1"), entry("2", person="b")], person)


@pytest.mark.parametrize("settings", [{"epochs": 0}, {"learning_rate": "fast"}, {"filters": 8}])
def test_a_bad_setting_is_refused(settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        read_table(Tuning, settings, where="fine-tuning", from_text=True)


def figures(found, false, *, unjudged=0, seizures=2):
    return {
        "seizures": {"count": seizures, "found": found},
        "false_alarms": {"background": {"count": false}},
        "unjudged_alarms": unjudged,
    }


@pytest.mark.parametrize(
    ("before", "after", "retained", "word"),
    [
        (figures(1, 3), figures(2, 3), 1, "better"),
        (figures(2, 3), figures(2, 1), 1, "better"),
        (figures(2, 3), figures(2, 3), 1, "no better"),
        (figures(2, 3), figures(1, 0), 1, "no better"),
        (figures(2, 3), figures(2, 0, unjudged=3), 1, "no better"),
        (figures(0, 3, seizures=0), figures(0, 0, seizures=0), 0.5, "no better"),
        (figures(2, 3), figures(1, 3), 1, "worse"),
        (None, None, 1, "untested"),
    ],
)
def test_better_means_a_gain_with_no_loss(before, after, retained, word):
    given, sentences = verdict(before, after, retained)
    assert given == word
    assert sentences.lower().startswith(f"{word}:")
