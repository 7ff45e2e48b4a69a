"""One study of three participants, as the field's tools and ours read it."""

import json
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import mne_bids
import numpy as np
import pytest

from edge.labels import find_corpus, read_events
from edge.nights.night import find_parts, read_part
from edge.recordings import open_recording
from firmware_bridge.stream import StreamInfo
from tests.edge.nights.helpers import SMALL, UV_PER_COUNT, record_sample_night, recording
from tests.edge.nights.study import clock, eventful_night, export, judge, quiet_night, rows, snapshot
from train.data.kinds import SEIZURE, UNKNOWN, kinds_at

OWN_BOARD = StreamInfo("Carla's amp", 62.5, ("EEG F7-CARLA", "t5", "F8 (carla)", "P8", "Carla ECG", "carla"))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    anna, bruno, carla = (root / "nights" / name for name in ("anna", "bruno", "carla"))
    judge(eventful_night(anna), "false", "real", "real", vouch=True)
    quiet_night(anna, hours=3)
    judge(eventful_night(anna, 2), "unsure", "real")
    judge(record_sample_night(bruno, clock=clock(40), state=root / "bruno")[0], "real", "false")

    player = recording(carla, OWN_BOARD, clock=clock(5))
    uv = player.noise(4)
    uv[2, 100:103] = np.nan
    player.feed(uv)
    player.feed(player.noise(4), lost_before=1)
    player.feed(player.noise(4.4) * 1000)  # The recorder begins a file with a wider range.
    player.listener.close()

    before = snapshot(root / "nights")
    tables = ("--diary", root / "out" / "diary.csv", "--nights", root / "out" / "nights.csv")
    export(root / "nights", *tables, "--bids", root / "out" / "bids", "--mains", 50)
    assert snapshot(root / "nights") == before
    return root


def run_of(study, subject, session=1, run=1, suffix="eeg.bdf"):
    name = f"sub-{subject:02}_ses-{session:03}_task-szMonitoring_run-{run:02}_{suffix}"
    return study / "out" / "bids" / f"sub-{subject:02}" / f"ses-{session:03}" / "eeg" / name


def events(*place):
    return [
        (each.onset_s, each.end_s, each.text) for each in read_events(run_of(*place, suffix="events.tsv"))
    ]


def test_it_passes_the_bids_validator(study):
    # The package's own launcher would also allow the network.
    import bids_validator_deno

    script = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    line = [
        Path(sys.executable).with_name("deno"),
        "run",
        "--allow-read",
        "--allow-env",
        "--deny-net",
        script,
    ]
    environment = {"DENO_NO_UPDATE_CHECK": "1", "DENO_DIR": str(study / "deno")}
    result = subprocess.run(
        [*line, "--format", "json", study / "out" / "bids"], capture_output=True, env=environment
    )
    assert result.returncode == 0, result.stdout + result.stderr
    report = json.loads(result.stdout)
    assert sorted(report["summary"]["subjects"]) == ["01", "02", "03"]
    only_the_researcher_knows = {
        "SIDECAR_KEY_RECOMMENDED",
        "JSON_KEY_RECOMMENDED",
        "NO_AUTHORS",
        "TOO_FEW_AUTHORS",
    }
    assert {issue["code"] for issue in report["issues"]["issues"]} <= only_the_researcher_knows


@pytest.mark.parametrize(("subject", "name"), [(1, "anna"), (2, "bruno"), (3, "carla")])
def test_mne_bids_reads_the_samples_and_knows_which_are_missing(study, subject, name):
    raw = mne_bids.read_raw_bids(mne_bids.get_bids_path_from_fname(run_of(study, subject)), verbose="error")
    night = read_part(find_parts(study / "nights" / name)[0]).recording
    expected = night.excerpt(0, raw.n_times / night.info.rate_hz)
    assert (raw.info["sfreq"], raw.info["line_freq"]) == (night.info.rate_hz, 50)
    present, skipped = ~np.isnan(expected), np.zeros(raw.n_times, bool)
    step_uv = UV_PER_COUNT * (1.01 if night.info.rails_uv else 3)
    np.testing.assert_allclose(raw.get_data()[present] * 1e6, expected[present], atol=step_uv, rtol=0)
    for note in raw.annotations:
        if note["description"] == "BAD_ACQ_SKIP":
            skipped[slice(*raw.time_as_index([note["onset"], note["onset"] + note["duration"]], True))] = True
    np.testing.assert_array_equal(skipped, ~present.all(axis=0))
    assert set(raw.annotations.description) == {
        "BAD_ACQ_SKIP",
        *(text for *_, text in events(study, subject)),
    }


def test_channels_have_types_units_and_names_of_our_own(study):
    listed = [tuple(row.values()) for row in rows(run_of(study, 3, suffix="channels.tsv"))]
    names = [("F7", "EEG"), ("P7", "EEG"), ("F8", "EEG"), ("P8", "EEG"), ("ECG5", "ECG"), ("MISC6", "MISC")]
    assert listed == [(*each, "µV") for each in names]
    assert open_recording(run_of(study, 1)).info.labels == SMALL.labels


def test_blind_and_unreviewed_time_is_never_background(study):
    assert events(study, 1) == [
        (0, 120, "bckg"),
        (120, 240, "BAD_blind"),
        (240, 270, "bckg"),
        (270, 300, "unreviewed"),
        (300, 340, "sz"),
        (340, 410, "suppression"),
        (410, 600, "unreviewed"),
    ]
    assert events(study, 1, 1, 2) == [(0, 30, "unreviewed")]
    assert "bckg" not in {text for *_, text in events(study, 1, 3)}


def test_training_knows_just_what_it_knew_from_the_nights(study):
    exported = find_corpus(study / "out" / "bids")
    assert [entry.person for entry in exported.entries] == ["01", "01", "02"]
    assert len(exported.skipped) == 2
    assert not exported.warnings
    nights = [entry for name in ("anna", "bruno") for entry in find_corpus(study / "nights" / name).entries]
    for entry, night in zip(exported.entries, nights, strict=True):
        t = np.arange(0.25, night.duration_s)
        assert {SEIZURE, UNKNOWN} <= set(kinds_at(entry, t))
        np.testing.assert_array_equal(kinds_at(entry, t), kinds_at(night, t))
        assert replace(entry.open().info, device="", rails_uv=None) == replace(
            night.open().info, device="", rails_uv=None
        )


def test_no_name_host_date_or_time_zone_is_anywhere(study):
    private = ["anna", "bruno", "carla", study.name, socket.gethostname(), "/dev/", "+05:45"]
    private += ["2031-", "-2031", ".07.31", ".08.31", "-jul-", "-aug-"]
    files = [path for path in (study / "out").rglob("*") if path.is_file()]
    assert len(files) > 30
    for path in files:
        content = str(path.relative_to(study)).encode() + path.read_bytes().lower()
        assert [word for word in private if len(word) > 3 and word.lower().encode() in content] == [], path


def test_times_of_day_and_the_days_between_nights_are_kept(study):
    scans = (row for path in sorted(study.glob("out/bids/sub-01/*/*_scans.tsv")) for row in rows(path))
    times = ["1985-01-01T23:40:00", "1985-01-02T02:40:00", "1985-01-03T23:40:00"]
    assert [row["acq_time"] for row in scans] == times
    assert f"{open_recording(run_of(study, 1, 1, 2)).start_time:%Y-%m-%dT%H:%M:%S}" == times[1]
    assert rows(run_of(study, 1, 3, suffix="events.tsv"))[0]["dateTime"] == "1985-01-03 23:40:00"


def test_the_diary_has_a_row_an_episode(study):
    shown = ("participant", "night", "time", "event", "duration_s", "verdict", "prolonged", "basis")
    assert [",".join(row[name] for name in shown) for row in rows(study / "out" / "diary.csv")] == [
        "sub-01,1,23:41:00,seizure,12.0,false,no,",
        "sub-01,1,23:45:00,seizure,40.0,real,no,",
        "sub-01,1,23:45:40,suppression,70.0,real,yes,amplitude",
        "sub-01,3,23:41:00,seizure,12.0,unsure,no,",
        "sub-01,3,23:45:00,seizure,40.0,real,no,",
        "sub-01,3,23:45:40,suppression,70.0,unreviewed,yes,amplitude",
        "sub-02,1,23:40:40,seizure,30.0,real,no,",
        "sub-02,1,23:42:10,seizure,12.0,false,no,",
    ]


def test_the_table_of_nights_counts_the_time_between_two_runs_as_blind(study):
    first, *_, quiet = rows(study / "out" / "nights.csv")
    assert float(first["watched_h"]) == pytest.approx(510 / 3600, abs=1e-4)
    assert float(first["blind_h"]) == pytest.approx(3 - 480 / 3600, abs=1e-4)
    counts = ("alerts", "false_alerts", "seizures", "longest_suppression_s", "vouched")
    assert [first[name] for name in counts] == ["2", "1", "1", "70.0", "no"]
    assert (quiet["participant"], quiet["alerts"]) == ("sub-03", "0")
