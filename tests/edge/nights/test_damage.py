"""A damaged night is never shown as quiet, and costs no other night."""

import random
import re
import shutil
from pathlib import Path

import pytest

from edge.nights.coverage import DAMAGED
from edge.nights.diary import diary_night
from edge.nights.night import list_nights, read_night
from edge.pages.review import ReviewSite
from edge.pages.server import PageRequest
from edge.recordings.night_files import read_log
from tests.edge.nights.study import eventful_night, export, judge, quiet_night, rows

RELEASED = sorted((Path(__file__).resolve().parents[2] / "release/fixtures").glob("*/nights/anna/*"))
NESTED = "[" * 100_000


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    return judge(eventful_night(tmp_path_factory.mktemp("nights")), vouch=True)


@pytest.fixture
def folder(sample, tmp_path):
    return shutil.copytree(sample, tmp_path / "anna" / sample.name)


def night_of(folder):
    return read_night(list_nights(folder.parent)[0])


def pages(folder):
    site = ReviewSite(folder.parent)
    return [site(PageRequest("GET /", values)).body for values in ({}, {"night": folder.name})]


def without_line(text, word):
    return "".join(line for line in text.splitlines(keepends=True) if word not in line)


LOG_FAULTS = {
    "deleted": lambda _: None,
    "emptied": lambda _: "",
    "cut after its first line": lambda text: text.splitlines(keepends=True)[0],
    "without its seizures": lambda text: without_line(text, '"seizure"'),
    "one letter changed": lambda text: text.replace('"seizure"', '"seizurf"', 1),
    "one byte lost": lambda text: text.replace('"seizure"', '"seizure', 1),
    "a word for a number": lambda text: re.sub(r'"duration_s": [\d.]+', '"duration_s": "long"', text),
    "an endless time": lambda text: re.sub(r'"t": [\d.]+', '"t": 1e300', text),
    "deeply nested": lambda text: f"{NESTED}\n{text}",
}


@pytest.mark.parametrize("fault", LOG_FAULTS)
def test_a_damaged_log_is_named_in_the_export_the_diary_and_the_review(folder, tmp_path, fault):
    log = folder / "events.jsonl"
    text = LOG_FAULTS[fault](log.read_text())
    log.unlink() if text is None else log.write_text(text)
    export(folder.parent, "--nights", tmp_path / "nights.csv", "--bids", tmp_path / "out")
    (row,) = rows(tmp_path / "nights.csv")
    assert (row["damaged"], row["vouched"]) == ("yes", "no")
    assert "bckg" not in next(tmp_path.glob("out/*/*/eeg/*events.tsv")).read_text()
    for page in pages(folder):
        assert "so episodes may be missing" in page
        assert not re.search(r"No alert was raised|none found|\wError", page)


@pytest.mark.parametrize("fault", LOG_FAULTS)
@pytest.mark.parametrize("released", RELEASED, ids=lambda path: path.parts[-4])
def test_so_is_that_of_an_older_night_which_has_no_checksums(released, tmp_path, fault):
    folder = shutil.copytree(released, tmp_path / released.name)
    assert night_of(folder).problems == []
    (folder / "events.jsonl").write_text(LOG_FAULTS[fault]((folder / "events.jsonl").read_text()) or "")
    assert night_of(folder).problems


def test_alerts_that_the_log_has_lost_are_counted_from_the_signals_files(folder):
    (folder / "events.jsonl").unlink()
    assert "not counted here: 2." in night_of(folder).problems[0]


def test_any_byte_that_changes_an_event_is_noticed(folder):
    log, intact, draw = folder / "events.jsonl", read_log(folder), random.Random(0)
    content = log.read_bytes()
    for at in draw.sample(range(len(content)), 300):
        new = draw.choice([b"", bytes([draw.randrange(256)]), bytes([content[at] ^ 1])])
        log.write_bytes(content[:at] + new + content[at + 1 :])
        found = read_log(folder)
        assert found.damaged_lines or found.events == intact.events


@pytest.mark.parametrize("kept", [0.0, 0.3, 0.6])
def test_events_keep_their_times_and_lengths_when_the_signal_is_cut_short(folder, kept):
    before, hour = diary_night(night_of(folder)), folder / "hour-000.bdf"
    hour.write_bytes(hour.read_bytes()[: int(kept * hour.stat().st_size)])
    quiet_night(folder.parent, 1, seconds=1)  # The next run must not hide the damage by repairing the file.
    night = night_of(folder)
    assert diary_night(night).episodes == before.episodes
    assert ("hour-000.bdf is" in night.problems[0], night.blind[-1].cause) == (True, DAMAGED)
    assert night.monitored_s + night.blind_s == 600
    judge(folder, "false", "real", "real")
    assert night_of(folder).cases[2].duration_s == 70


def test_an_episode_left_open_by_a_crash_keeps_its_length_when_the_signal_is_cut_short(folder):
    log, hour = folder / "events.jsonl", folder / "hour-000.bdf"
    text = log.read_text()
    log.write_text(text[: text.index("\n", text.index('"seizure"')) + 1])
    (folder / "verdicts.json").unlink()
    assert [case.end_s for case in night_of(folder).cases] == [600]
    hour.write_bytes(hour.read_bytes()[: hour.stat().st_size // 2])
    assert [case.end_s for case in night_of(folder).cases] == [600]


@pytest.mark.parametrize("name", ["night.json", "events.jsonl", "verdicts.json"])
def test_deeply_nested_json_costs_only_its_own_night(folder, tmp_path, name):
    quiet_night(folder.parent, 1, seconds=5)
    (folder / name).write_text(NESTED)
    export(folder.parent, "--nights", tmp_path / "nights.csv", "--bids", tmp_path / "out")
    assert [row["damaged"] for row in rows(tmp_path / "nights.csv")] == ["yes", "no"]
    assert all(name in page and not re.search(r"\wError", page) for page in pages(folder))


def test_deleted_verdicts_are_noticed(folder):
    (folder / "verdicts.json").unlink()
    assert "verdicts.json is missing" in night_of(folder).problems[0]


def test_a_night_that_has_only_its_signal_left_is_still_listed(folder):
    for name in ("night.json", "events.jsonl"):
        (folder / name).unlink()
    assert night_of(folder).problems
