"""What the diary counts, and over which nights."""

import re
from datetime import date, timedelta

import pytest

from edge.labels.verdicts import night_labels
from edge.nights.diary import CachedDiary
from edge.nights.night import find_parts
from edge.nights.witnessed import add_at
from edge.pages.diary import diary_page
from edge.pages.review import ReviewSite
from edge.pages.server import PageRequest
from edge.recordings import Annotation
from firmware_bridge.errors import InputError
from tests.edge.nights.helpers import SMALL, ManualClock, monitor_night, recording
from tests.edge.nights.study import BEDTIME, clock, export, judge, quiet_night, rows

NOW = BEDTIME + timedelta(days=5)


def run_with(root, *episodes, start=None, **extra):
    """A minute's run. An episode is a kind, an onset, and a length, or None if it outlasts the run."""
    player = recording(root, SMALL, clock=start or clock())
    player.play(60, block_s=60)
    for kind, onset_s, length_s in episodes:
        player.say(kind, onset=onset_s, **extra)
        player.say(kind, "end", onset=onset_s, duration_s=length_s or 60 - onset_s, unresolved=not length_s)
    player.listener.close()
    return find_parts(root)[-1]


def page(root, today=date(2031, 7, 20), days=None):
    return diary_page(CachedDiary(root).read(), folder_name="", today=today, days=days)


def figure(markup, name):
    return re.search(f"<dt>{name}</dt><dd>(.*?)</dd>", markup)[1]


def local(**later):
    return BEDTIME.replace(tzinfo=None) + timedelta(**later)


@pytest.mark.parametrize(
    ("today", "days", "watched", "absent"),
    [
        (date(2031, 7, 22), 14, "3 of 14", 11),
        (date(2031, 7, 21), 14, "3 of 14", 11),  # Tonight's recording has begun.
        (date(2031, 8, 3), 14, "2 of 14", 12),
        (date(2031, 9, 1), 14, "0 of 14", 14),
        (date(2031, 7, 25), None, "3 of 6", 3),
    ],
)
def test_a_period_ends_today_and_counts_every_night_in_it(tmp_path, today, days, watched, absent):
    for day in range(3):
        quiet_night(tmp_path, day, seconds=2)
    markup = page(tmp_path, today, days)
    assert figure(markup, "Nights watched") == watched
    assert f"no recording for {absent} nights" in markup


def test_an_unsynchronized_clock_is_warned_of_even_if_it_puts_the_night_outside_the_period(tmp_path):
    run_with(tmp_path / "anna", start=ManualClock(BEDTIME, is_synchronized=False))
    assert "Nights affected: 1." in page(tmp_path / "anna")
    assert "1 outside this period" in page(tmp_path / "anna", date(2032, 1, 1), 14)
    export(tmp_path / "anna", "--nights", tmp_path / "nights.csv")
    assert rows(tmp_path / "nights.csv")[0]["clock_unsynchronized"] == "yes"


@pytest.mark.parametrize("mark", ["replay", "demo"])
def test_a_rehearsal_adds_neither_seizures_nor_watched_time(tmp_path, mark):
    judge(run_with(tmp_path, ("seizure", 10, 30), **{mark: True}), "real")
    names = ("Nights watched", "Watched", "Seizure alerts", "Confirmed seizures")
    assert [figure(page(tmp_path), name) for name in names] == ["0 of 1", "0 s", "0", "0"]
    judge(run_with(tmp_path, ("seizure", 10, 30), start=clock(hours=1)), "real")
    assert [figure(page(tmp_path), name) for name in names] == ["1 of 1", "1 min 00 s", "1", "1"]


def test_a_boards_seizure_counts_but_not_twice(tmp_path):
    episodes = ("board_seizure", 5, 10), ("seizure", 30, 20), ("board_seizure", 32, 20)
    judge(run_with(tmp_path, *episodes), "real", "real", "real")
    tally = CachedDiary(tmp_path).read()[0].tally
    assert (tally.alerts, tally.seizures, tally.missed_seizures) == (2, 2, 0)
    assert "The board&#x27;s seizure alert" in page(tmp_path)


@pytest.mark.parametrize(
    ("off_s", "extra", "seizures"), [(20, {}, 1), (200, {"resumed": True}, 1), (200, {}, 2)]
)
def test_a_seizure_across_a_restart_counts_once(tmp_path, off_s, extra, seizures):
    judge(run_with(tmp_path, ("seizure", 40, None)), "real")
    judge(run_with(tmp_path, ("seizure", 5, 20), start=clock(seconds=60 + off_s), **extra), "real")
    assert figure(page(tmp_path), "Confirmed seizures") == str(seizures)


def test_a_suppression_across_a_restart_is_one_with_its_whole_length(tmp_path):
    run_with(tmp_path, ("suppression", 40, None))
    run_with(tmp_path, ("suppression", -40, 75), start=clock(seconds=80), resumed=True)
    assert [each.duration_s for each in CachedDiary(tmp_path).read()[0].standing_suppressions] == [75]


@pytest.mark.slow
def test_a_suppression_is_no_longer_for_a_run_that_stopped_soon_after_it(tmp_path):
    monitor_night(tmp_path, (70, "background"), (40, "seizure"), (60, "suppression"), (6, "slow"))
    (suppression,) = CachedDiary(tmp_path).read()[0].standing_suppressions
    assert suppression.duration_s == pytest.approx(60, abs=3)


def test_a_seizure_that_is_added_across_a_restart_is_labelled_on_both_sides_and_counts_once(tmp_path):
    first, second = run_with(tmp_path), run_with(tmp_path, start=clock(minutes=5))
    add_at(tmp_path, local(seconds=50), 270, now=NOW)
    assert (night_labels(first), night_labels(second)) == (
        (Annotation(50, 10, "sz"),),
        (Annotation(0, 20, "sz"),),
    )
    assert figure(page(tmp_path), "Confirmed seizures") == "1"


def test_a_seizure_in_the_afternoon_is_exported_and_does_not_lengthen_the_night_that_follows(tmp_path):
    (root := tmp_path / "anna").mkdir()
    folder, _ = add_at(root, local(hours=-9), 45, now=NOW)
    run_with(root)
    export(root, "--nights", tmp_path / "n.csv", "--diary", tmp_path / "d.csv", "--bids", tmp_path / "out")
    (night,), (episode,) = rows(tmp_path / "n.csv"), rows(tmp_path / "d.csv")
    assert [night[name] for name in ("began", "blind_h", "seizures", "damaged")] == [
        "23:40:00",
        "0.0000",
        "1",
        "no",
    ]
    assert (episode["time"], episode["duration_s"]) == ("14:40:00", "45.0")
    assert "14:40:00 Added seizure" in ReviewSite(root)(PageRequest("GET /", {"night": folder.name})).body


@pytest.mark.parametrize(
    ("onset", "duration_s"), [(local(days=6), 30), (local(days=-99_999), 30), (local(days=1), 0)]
)
def test_an_impossible_seizure_is_refused_and_leaves_nothing(tmp_path, onset, duration_s):
    with pytest.raises(InputError):
        add_at(tmp_path, onset, duration_s, now=NOW)
    assert list(tmp_path.iterdir()) == []


def test_a_night_that_began_after_midnight_has_one_name_everywhere(tmp_path):
    folder = run_with(tmp_path, ("seizure", 10, 30), start=clock(hours=1))
    review = ReviewSite(tmp_path)(PageRequest("GET /", {"night": folder.name})).body
    names = re.findall(r"\b(?:Sat|Sun) \d[^<,]*?Jul", review + page(tmp_path))
    assert (set(names), len(names)) == ({"Sat 19–Sun 20 Jul"}, 5)
