import pickle
import shutil
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from edge.labels import find_corpus, write_events
from edge.labels.papers import PAIRS
from edge.labels.verdicts import Opinion, Review, Verdict, write_review
from edge.recordings import Annotation, write_edf
from edge.recordings.night import NightRecording
from edge.recordings.text import cells
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo
from tests.edge.nights.helpers import record_sample_night
from tests.edge.recordings.damage import damaged
from tests.edge.recordings.samples import STATED, edf_bytes, save, whole

SEIZURE = Annotation(100, 50, "sz")
SUMMARY = """File Name: {0}_01.edf
Number of Seizures in File: 0

File Name: {0}_02+.edf
File Start Time: 24:44:34
Number of Seizures in File: 1
Seizure 1 Start Time:  100 seconds
Seizure 1 End Time: 150 seconds
"""
SIENA = """Seizure n 1
File name: {file}
Registration start time: {start}
Registration end time: 00.59.00
Seizure start time: {onset}
Seizure end time: 00.01.30
"""
TABLE = "file,person,start,end,label\na.edf,Ann,100,150,Seizure\nb.edf,Bob,,,background\n"


def hour(path, **fields):
    return save(path, edf_bytes(records=1, record_s=3600, **fields))


def found(corpus):
    return {entry.name: (entry.person, *entry.labels) for entry in corpus.entries}


def reasons(corpus):
    return {remark.path.name: remark.reason for remark in corpus.skipped}


def papers_table(episodes, names=PAIRS):
    rows = [
        f"{pid},{int(row >= onset)}" + f",{number * 1000 + row}" * 10
        for number, (pid, length, onset) in enumerate(episodes)
        for row in range(length)
    ]
    return "\n".join([f"PID,label,{','.join(names)}", *rows])


def test_the_real_corpus_has_what_its_readme_says(shared):
    corpus = find_corpus(shared / "eeg")
    assert (corpus.skipped, corpus.warnings) == ((), ())
    assert "of 84 people, 10.04 hours" in corpus.describe()
    seizures = Counter(e.source for e in corpus.entries for label in e.labels if label.text == "sz")
    assert seizures == {"chbmit": 122, "siena": 29}


def test_a_folder_for_each_class_labels_whole_files_of_unknown_people(shared):
    corpus = find_corpus(shared / "delhi", STATED)
    expected = {(None, Annotation(0, 5.12, text)): 50 for text in ("sz", "preictal", "interictal")}
    assert Counter(found(corpus).values()) == expected
    assert "No person is named for 150 recordings" in corpus.describe()
    assert "--rate HZ and --unit" in find_corpus(shared / "delhi").describe()


def test_a_data_set_in_a_folder_called_seizures_is_not_one_long_seizure(tmp_path):
    hour(tmp_path / "seizures/a.edf")
    assert not find_corpus(tmp_path).entries


def test_each_bad_file_is_skipped_with_its_reason_and_the_rest_are_kept(tmp_path):
    folder = tmp_path / "study/sub-07/eeg"
    events = {
        "good": SEIZURE,
        "task": Annotation(1, 2, "T1"),
        "late": Annotation(9000, 5, "sz"),
        "cut": SEIZURE,
    }
    for name, event in events.items():
        hour(folder / f"{name}_eeg.edf")
        write_events(folder / f"{name}_events.tsv", [event], duration_s=3600)
    hour(folder / "bare_eeg.edf")
    save(folder / "cut_eeg.edf", b"0       ")
    save(folder / "alone_events.tsv", "onset\tduration\teventType\n")
    save(folder / "._good_eeg.edf", b"\0\5\26\7")
    corpus = find_corpus(tmp_path)
    assert found(corpus) == {"good_eeg.edf": ("07", SEIZURE)}
    assert corpus.entries[0].source == "study"
    expected = {
        "task": "no labels",
        "bare": "no labels",
        "late": "past the end",
        "cut": "header",
        "alone": "No rec",
    }
    assert len(corpus.skipped) == len(expected)
    for name, reason in reasons(corpus).items():
        assert expected[name.split("_")[0]] in reason
        assert name in corpus.describe()
    for name in ("good_eeg.edf", "good_events.tsv"):
        assert found(find_corpus(folder / name)) == found(corpus)


@pytest.mark.parametrize(
    ("label", "complete"),
    [(SEIZURE, True), (Annotation(0, 3600, "bckg"), True), (Annotation(0, 60, "bckg"), False)],
)
def test_background_vouches_only_for_its_own_stretch(tmp_path, label, complete):
    hour(tmp_path / "a.edf")
    write_events(tmp_path / "a_events.tsv", [label], duration_s=3600)
    assert find_corpus(tmp_path).entries[0].fully_labelled is complete


@pytest.mark.parametrize("marks", [[], [SEIZURE]])
def test_our_detectors_events_are_never_labels(tmp_path, marks):
    hour(tmp_path / "a.edf")
    write_events(tmp_path / "a_events.tsv", marks, duration_s=3600, confidences=[1.0] * len(marks))
    assert "detector's" in reasons(find_corpus(tmp_path))["a.edf"]


def test_annotations_are_labels_unless_we_wrote_the_file(tmp_path):
    hour(tmp_path / "theirs.edf", notes=b"+100\x1550\x14Seizure\x14\0", patient="P12 F X X")
    write_edf(tmp_path / "clip.edf", StreamInfo("test", 10, ("Cz",)), np.zeros((1, 2000)), [SEIZURE])
    corpus = find_corpus(tmp_path)
    assert found(corpus) == {"theirs.edf": ("P12", SEIZURE)}
    assert "detector's" in reasons(corpus)["clip.edf"]


def test_a_recorded_night_counts_only_once_reviewed_and_only_where_judged(tmp_path):
    night, _ = record_sample_night(tmp_path / "ann")
    corpus = find_corpus(tmp_path / "ann")
    assert (corpus.entries, list(reasons(corpus))) == ((), [night.name])
    write_review(NightRecording(night), Review({"a": Verdict("seizure", Opinion.REAL, 40, 70)}), ())
    (entry,) = find_corpus(tmp_path / "ann").entries
    assert (entry.person, entry.labels, entry.fully_labelled) == ("ann", (Annotation(40, 30, "sz"),), False)
    assert (entry.start_time, entry.open().duration_s) == (NightRecording(night).start_time, 240)


def test_a_chbmit_download_is_taken_as_it_comes(tmp_path):
    for person in ("chb01", "chb21"):
        save(tmp_path / person / f"{person}-summary.txt", SUMMARY.format(person))
        hour(tmp_path / person / f"{person}_02+.edf")
    hour(tmp_path / "chb01/chb01_01.edf")
    hour(tmp_path / "chb01/chb01_99.edf")
    save(tmp_path / "chb01/chb01_02+.edf.seizures", b"\0\1")
    save(tmp_path / "SHA256SUMS.txt", "1234 chb01/chb01_01.edf\n")
    corpus = find_corpus(tmp_path)
    assert found(corpus) == {
        "chb01_01.edf": ("chb01", Annotation(0, 3600, "bckg")),
        "chb01_02+.edf": ("chb01", SEIZURE),
        "chb21_02+.edf": ("chb01", SEIZURE),
    }
    assert set(reasons(corpus)) == {"chb01_99.edf", "chb21_01.edf"}


def test_a_summary_that_lacks_a_seizure_it_counts_is_not_trusted(tmp_path):
    save(tmp_path / "chb01-summary.txt", SUMMARY.format("chb01").replace("File: 1", "File: 2"))
    hour(tmp_path / "chb01_02+.edf")
    assert "count of seizures" in reasons(find_corpus(tmp_path))["chb01_02+.edf"]


@pytest.mark.parametrize(
    "typed",
    [
        {},
        {"file": "PNO6-1.edf"},
        {"file": "PN06.edf"},
        {"file": "PN06-.edf"},
        {"start": "2 3.59.00"},
        {"start": "20.59.00"},
        {"onset": "00:00.40"},
        {"onset": "00.00.34 (CLINICAL ONSET); 00.00.40 (ELECTRIC ONSET)"},
    ],
    ids=str,
)
def test_a_siena_list_is_read_across_midnight_and_despite_its_typing(tmp_path, typed):
    fields = {"file": "PN06-1.edf", "start": "23.59.00", "onset": "00.00.40"} | typed
    save(tmp_path / "PN06/Seizures-list-PN06.txt", SIENA.format(**fields))
    hour(tmp_path / "PN06/PN06-1.edf", start="23.59.00")
    assert found(find_corpus(tmp_path)) == {"PN06-1.edf": ("PN06", SEIZURE)}


def test_the_siena_time_past_the_recordings_end_is_reported_and_not_trained_on(shared, tmp_path):
    shutil.copy(shared / "formats/annotations/siena/Seizures-list-PN00.txt", tmp_path)
    save(tmp_path / "PN00-3.edf", edf_bytes(records=1, record_s=2489))
    hour(tmp_path / "PN00-1.edf")
    corpus = find_corpus(tmp_path)
    assert found(corpus) == {"PN00-1.edf": ("PN00", Annotation(1143, 70, "sz"))}
    assert "1936 s past the end" in reasons(corpus)["PN00-3.edf"]


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        "\ufeffMy labels\r\n" + TABLE.replace(",", " ; ").replace("100", "100,0").replace("\n", "\r\n\r\n"),
        "Label,File name,Subject,Onset,Duration\nsz,data\\A.EDF,Ann,1:40,50\nbckg,b,Bob,0,3600\n",
    ],
)
@pytest.mark.parametrize("given_path", ["", "labels.csv"])
def test_a_plain_table_labels_the_files_that_it_names(tmp_path, table, given_path):
    save(tmp_path / "labels.csv", table)
    hour(tmp_path / "data/a.edf")
    hour(tmp_path / "data/b.edf")
    expected = {"a.edf": ("Ann", SEIZURE), "b.edf": ("Bob", Annotation(0, 3600, "bckg"))}
    assert found(find_corpus(tmp_path / given_path)) == expected


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a.edf,Ann,5,9,siezure", "not a known label"),
        ("a.edf,Ann,9,5,sz", "from 9 s to 5 s"),
        ("a.edf,Ann,9,,sz", "end is missing"),
        ("a.edf,Cy,5,9,sz", "both Ann and Cy"),
    ],
)
def test_a_bad_row_bars_its_recording_alone(tmp_path, row, cause):
    save(tmp_path / "labels.csv", TABLE + row)
    hour(tmp_path / "a.edf")
    hour(tmp_path / "b.edf")
    corpus = find_corpus(tmp_path)
    assert list(found(corpus)) == ["b.edf"]
    assert "labels.csv, line 4" in reasons(corpus)["a.edf"]
    assert cause in reasons(corpus)["a.edf"]


@pytest.mark.parametrize("names", [PAIRS, [f"c{n:02}x" for n in range(10)]], ids=["named", "unnamed"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_the_papers_table_gives_an_episode_for_each_pid(tmp_path, monkeypatch, names, encoding):
    monkeypatch.setattr(cells, "PIECE_CHARACTERS", 5000)
    text = papers_table([("7", 300, 100), ("B", 50, 1), ("9", 200, 150)], names)
    corpus = find_corpus(save(tmp_path / "train.csv", text.replace("\n", "\r\n").encode(encoding)))
    assert [entry.person for entry in corpus.entries] == ["7", "B", "9"]
    assert corpus.entries[0].labels == (Annotation(0, 0.5, "suppression"), Annotation(0.5, 1, "postictal"))
    assert "microvolts are assumed" in corpus.describe()
    for number, (entry, length) in enumerate(zip(corpus.entries, (300, 50, 200), strict=True)):
        recording = pickle.loads(pickle.dumps(entry)).open()  # as a worker process gets it
        assert (recording.info.labels, recording.info.rate_hz) == (PAIRS, 200)
        assert_array_equal(whole(recording)[9], number * 1000 + np.arange(length))


def test_a_papers_table_whose_pids_are_mixed_is_refused(tmp_path):
    with pytest.raises(InputError, match="PID 1 in two places"):
        find_corpus(save(tmp_path / "train.csv", papers_table([(1, 5, 2), (2, 5, 2), (1, 5, 2)])))


def test_a_missing_folder_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        find_corpus(tmp_path / "absent")


LISTS = {
    "a_events.tsv": "onset\tduration\teventType\tconfidence\n1.5\t2\tsz\tn/a\n9\t0\tsz onset\t1\n",
    "labels.csv": TABLE,
    "chb01-summary.txt": SUMMARY.replace("{0}_02+", "a"),
    "Seizures-list-PN06.txt": SIENA.format(file="a.edf", start="23.59.00", onset="00.00.40"),
    "train.csv": papers_table([(1, 2, 1), (2, 2, 1)]),
}


@pytest.mark.parametrize("name", LISTS)
@settings(max_examples=100)
@given(data=st.data())
def test_damaged_labels_are_skipped_or_lie_within_their_recording(tmp_path, name, data):
    hour(tmp_path / "a.edf")
    save(tmp_path / name, data.draw(damaged(LISTS[name].encode())))
    corpus = find_corpus(tmp_path)
    assert corpus.describe().startswith("Found")
    for entry in corpus.entries:
        assert all(0 <= label.onset_s < label.end_s <= entry.duration_s + 1e-6 for label in entry.labels)
        with suppress(InputError):
            assert entry.open().duration_s == entry.duration_s


def test_an_index_gives_each_recording_its_group(tmp_path):
    for name in "abcd":
        hour(tmp_path / f"{name}.edf")
        write_events(tmp_path / f"{name}_events.tsv", [SEIZURE], duration_s=3600)
    rows = "file\tperson\t Group \na.edf\tAnn\t adults-asleep \nb.edf\tBob\tn/a\nc.edf\tCy\n"
    (tmp_path / "recordings.tsv").write_text(rows)
    groups = {entry.name: entry.group for entry in find_corpus(tmp_path).entries}
    assert groups == {"a.edf": "adults-asleep", "b.edf": None, "c.edf": None, "d.edf": None}
    assert find_corpus(tmp_path / "a.edf").entries[0].group == "adults-asleep"


def indexed(folder, files, tables):
    for name in files:
        (folder / name).parent.mkdir(exist_ok=True)
        hour(folder / f"{name}.edf")
        write_events(folder / f"{name}_events.tsv", [SEIZURE], duration_s=3600)
    for place, rows in tables.items():
        (folder / place / "recordings.tsv").write_text("\n".join(["file,person,group", *rows]))
    return find_corpus(folder)


@pytest.mark.parametrize(
    "tables",
    [
        {"": ["a/1.edf,Ann,adults", "b/1.edf,Bob,children"]},
        {"": ["a\\1.edf,Ann,adults", ".\\b\\1.edf,Bob,children"]},
        {"a": ["1.edf,Ann,adults"], "b": ["1.edf,Bob,children"]},
        {"a": ["1.EDF,Ann,adults"], "b": ["/moved/1.edf,Bob,children"]},
    ],
)
def test_an_index_tells_apart_files_of_one_name_in_two_folders(tmp_path, tables):
    entries = indexed(tmp_path, ["a/1", "b/1"], tables).entries
    assert [(entry.person, entry.group) for entry in entries] == [("Ann", "adults"), ("Bob", "children")]


def test_an_index_may_leave_out_the_folder_but_does_not_lend_a_row_to_another_file(tmp_path):
    corpus = indexed(tmp_path, ["a/1", "b/1", "b/2"], {"": ["a/1.edf,Ann,adults", "2.edf,Bob,children"]})
    assert [entry.group for entry in corpus.entries] == ["adults", None, "children"]


def test_a_recording_whose_rows_in_an_index_disagree_is_skipped(tmp_path):
    corpus = indexed(tmp_path, ["a/1"], {"": ["1.edf,Ann,adults", "1.edf,Bob,adults"]})
    assert not corpus.entries
    assert "disagree" in corpus.skipped[0].reason


def test_a_group_typed_in_another_case_is_the_same_group(tmp_path):
    corpus = indexed(tmp_path, ["1", "2"], {"": ["1.edf,Ann,adults", "2.edf,Bob,Adults"]})
    assert [entry.group for entry in corpus.entries] == ["adults", "adults"]
