import csv
import os
from datetime import UTC, datetime

import pytest
from click.testing import CliRunner
from timescoring import annotations, scoring

from edge.commands import inspect
from edge.labels import find_corpus, read_events, write_events
from edge.labels.vocabulary import canonical, to_labels
from edge.recordings import Annotation
from firmware_bridge.errors import InputError
from tests.edge.recordings.samples import save

EVENTS = (Annotation(12.5, 40.25, "sz"), Annotation(1052.755, 60, "postictal"))
CLEAN = "onset\tduration\teventType\n12.5\t40.25\tsz\n1052.755\t60\tpostictal\n"
AS_SAVED = {
    "clean": CLEAN,
    "BIDS": "\ufeff" + CLEAN.replace("eventType", "trial_type"),
    "commas": CLEAN.replace("\t", ", "),
    "decimal commas": CLEAN.replace("\t", ";").replace(".", ","),
    "spaces for tabs": CLEAN.replace("\t", "   "),
    "UTF-16 and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "title and blank rows": "Onset of events\n\n" + CLEAN.replace("\n", "\n\t\t\n\n"),
    "names in words": CLEAN.replace("onset\tduration\teventType", " Onset (s)\tDURATION \tEvent Type"),
    "other units": "onset (ms)\tduration\teventType\n12500\t0:40.25\tsz\n1052755\t1 min\tpostictal\n",
    "units and totals": CLEAN.replace("Type\n", "Type\ns\ts\t\n") + "Total\t100.25\t\n",
}


def table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


@pytest.mark.parametrize("form", AS_SAVED)
def test_events_as_saved_read_like_a_clean_file(tmp_path, form):
    assert read_events(save(tmp_path / "a_events.tsv", AS_SAVED[form])) == EVENTS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("onset\teventType\n1\tsz\n", "no column named duration"),
        (CLEAN.replace("12.5", "soon"), "line 2: as the onset, 'soon' is not a number"),
        (CLEAN.replace("12.5", ""), "line 2: the onset is missing"),
        (CLEAN.replace("60", "-60"), "line 3: the duration is negative"),
        (CLEAN.replace("60", "inf"), "line 3: the duration is 'inf'"),
        (CLEAN.replace("onset", "onset (samples)"), "in 'samples'"),
        (CLEAN.replace("sz", '"sz'), "line 2: a quote is not closed"),
        ("onset\tduration\teventType\n1,234\t60\tsz\n", "decimals or thousands"),
    ],
)
def test_a_bad_events_file_names_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_events(save(tmp_path / "a_events.tsv", text))


@pytest.mark.parametrize("detected", [False, True])
def test_what_we_write_has_szcores_columns_and_scores_in_timescoring(tmp_path, detected):
    path = tmp_path / "a_events.tsv"
    write_events(
        path, EVENTS, duration_s=3600, start_time=datetime(2026, 1, 2, tzinfo=UTC), detected=detected
    )
    rows = table(path)
    assert " ".join(rows[0]) == "onset duration eventType confidence channels dateTime recordingDuration"
    assert read_events(path) == EVENTS
    found = [
        (float(r["onset"]), float(r["onset"]) + float(r["duration"])) for r in rows if r["eventType"] == "sz"
    ]
    seconds = round(float(rows[0]["recordingDuration"]))
    truth = annotations.Annotation([(10, 50), (2000, 2050)], 1, seconds)
    score = scoring.EventScoring(truth, annotations.Annotation(found, 1, seconds))
    assert (score.sensitivity, score.fp) == (0.5, 0)


def test_no_events_are_written_as_background_throughout(tmp_path):
    write_events(tmp_path / "a.tsv", [], duration_s=90)
    assert read_events(tmp_path / "a.tsv") == (Annotation(0, 90, "bckg"),)


def test_a_written_text_stays_one_harmless_cell(tmp_path):
    write_events(tmp_path / "a.tsv", [Annotation(1, 2, '=HYPERLINK("x")\tb\n')], duration_s=9)
    assert [row["eventType"] for row in table(tmp_path / "a.tsv")] == ['\'=HYPERLINK("x") b ']


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("Seizure", "sz"),
        ("sz_foc_ia", "sz"),
        ("Post-Ictal", "postictal"),
        ("PGES", "suppression"),
        ("non-seizure", "bckg"),
        ("seizure?", None),
        ("Sleep stage W", None),
    ],
)
def test_labels_are_canonical(text, label):
    assert canonical(text) == label


def test_marks_of_start_and_end_make_one_seizure():
    marks = [(5, "Seizure onset"), (9, "sz spreads"), (20, "seizure end"), (21, "post-ictal slowing")]
    labels, warnings = to_labels(Annotation(at_s, 0, text) for at_s, text in marks)
    assert labels == [Annotation(5, 15, "sz")]
    assert "'Seizure onset' to 'seizure end'" in warnings[0]


def test_a_stretch_that_is_no_label_is_left_out_with_a_warning():
    labels, (warning,) = to_labels([*EVENTS, Annotation(300, 20, "crise")])
    assert labels == list(EVENTS)
    assert "'crise'" in warning


def test_a_clinicians_free_text_gives_the_seizure(shared):
    (path,) = (shared / "formats/annotations/bids").glob("sub-jh101*")
    (seizure,), _ = to_labels(read_events(path))
    assert (seizure.onset_s, seizure.end_s, seizure.text) == (58.95, 79.875, "sz")


@pytest.mark.parametrize(
    "marks",
    [
        [(5, 0, "seizure")],
        [(5, 1, "seizure onset")],
        [(5, 0, "sz end")],
        [(5, 30, "possible seizure")],
        [(5, 30, "seizure (suspected)")],
        [(5, 0, "sz start"), (900, 0, "sz start"), (950, 0, "sz end")],
    ],
)
def test_a_seizure_of_unclear_extent_never_passes_for_background(marks):
    with pytest.raises(InputError, match="at 5 s may mark a seizure"):
        to_labels(Annotation(*mark) for mark in marks)


@pytest.mark.parametrize(
    "name", ["a_events.tsv", "a.tse", "chb01-summary.txt", "Seizures-list-PN00.txt", "a.edf"]
)
@pytest.mark.parametrize("make", [os.mkfifo, lambda path: path.symlink_to("/dev/zero")])
def test_a_file_that_never_ends_is_refused(tmp_path, name, make):
    make(tmp_path / name)
    result = CliRunner().invoke(inspect.main, [str(tmp_path / name)])
    assert (result.exit_code, "a pipe or a device" in result.stderr) == (2, True)
    assert not find_corpus(tmp_path).entries


@pytest.mark.parametrize(
    ("rest", "told"),
    [("1\t2\tsz\n" * 500_000, "500,000 lines"), ('1\t2\t"sz\n' + "x\n" * 400_000, "not closed")],
    ids=["rows", "quote"],
)
def test_labels_past_a_limit_are_refused_before_they_are_parsed(tmp_path, rest, told):
    with pytest.raises(InputError, match=told):
        read_events(save(tmp_path / "a_events.tsv", CLEAN + rest))
