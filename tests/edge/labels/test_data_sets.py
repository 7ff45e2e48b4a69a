"""The layouts of SeizeIT2, Temple and HED-SCORE."""

import json

import numpy as np
import pytest

from edge.labels import find_corpus, read_events
from edge.labels.vocabulary import canonical
from edge.recordings import Annotation, open_recording
from edge.scan import find_recordings, scan_recording
from firmware_bridge.errors import InputError
from tests.edge.recordings.samples import edf_bytes, save
from train.data.kinds import BACKGROUND, SEIZURE, UNKNOWN, kinds_at, window_kinds

RUN = "sub-001/ses-01/eeg/sub-001_ses-01_task-szMonitoring_run-01"
TEMPLE = "edf/train/aaaaaaac/s001_2002/02_tcp_le/aaaaaaac_s001_t000"
CSV = "# version = csv_v1.0.0\n# duration = 100.00 secs\n#\nchannel,start_time,stop_time,label,confidence\n"
TEMPLE_FILES = {
    ".csv_bi": CSV + "TERM,10.5000,40.0000,seiz,1.0000\n",
    ".csv": CSV + "FP1-F7,0.0,20.0,bckg,1.0\nFP1-F7,20.0,30.0,fnsz,1.0\nF7-T3,10.5,30.0,fnsz,1.0\n"
    "F7-T3,30.0,40.0,gnsz,1.0\nF7-T3,40.0,100.0,bckg,1.0\n",
    ".tse_bi": "version = tse_v1.0.0\n\n0.0000 10.5000 bckg 1.0000\n10.5000 40.0000 seiz 1.0000\n",
    ".tse": "version = tse_v1.0.0\r\n\r\n10,5\t30,0\tfnsz\t1,0\r\n30,0\t40,0\tgnsz\t1,0\r\n",
}


def recording(path, **fields):
    return save(path, edf_bytes(records=1, record_s=100, **fields))


def entry_with(folder, events, sidecar=None):
    recording(folder / f"{RUN}_eeg.edf")
    save(folder / f"{RUN}_events.tsv", events)
    if sidecar:
        save(folder / "task-szMonitoring_events.json", json.dumps(sidecar))
    corpus = find_corpus(folder)
    assert not corpus.skipped
    return corpus.entries[0]


def seizures(entry):
    return [(label.onset_s, label.end_s) for label in entry.labels if label.text == "sz"]


def test_a_file_with_only_impedance_checks_is_free_of_seizures_outside_them(tmp_path):
    entry = entry_with(tmp_path, "onset\tduration\teventType\n30\t10\timpd\n70\t-5\timpd\n500\t9\timpd\n")
    assert entry.labels == (Annotation(0, 30, "bckg"), Annotation(40, 60, "bckg"))
    assert (entry.excluded, entry.fully_labelled) == ((Annotation(30, 10, "impd"),), True)


@pytest.mark.parametrize("text", ["impd", "BAD_ACQ_SKIP", "unreviewed"])
def test_excluded_time_is_not_learnt_or_counted_as_background(tmp_path, text):
    entry = entry_with(tmp_path, f"onset\tduration\teventType\n30\t10\t{text}\n70\t20\tsz_foc_ia_nm\n")
    ends_s = np.array([30, 35, 45, 50, 85])
    assert list(window_kinds(entry, ends_s * 200, 2000)) == [
        BACKGROUND,
        UNKNOWN,
        UNKNOWN,
        BACKGROUND,
        SEIZURE,
    ]
    assert list(kinds_at(entry, ends_s)) == [BACKGROUND, UNKNOWN, BACKGROUND, BACKGROUND, SEIZURE]


@pytest.mark.parametrize("rows", ["30\t10\tunreviewed\n", "30\t10\timpd\n50\t9\tcrise\n"])
def test_no_other_events_vouch_for_the_rest_of_a_file(tmp_path, rows):
    recording(tmp_path / f"{RUN}_eeg.edf")
    save(tmp_path / f"{RUN}_events.tsv", f"onset\tduration\teventType\n{rows}")
    assert "It has no labels" in find_corpus(tmp_path).skipped[0].reason


def test_other_modalities_are_passed_over_quietly(tmp_path):
    for modality in ("ecg", "emg", "mov"):
        recording(tmp_path / f"{RUN.replace('eeg', modality)}_{modality}.edf", labels=("ECG SD",))
    save(tmp_path / "dataset_description.json", "{}")
    save(tmp_path / "phenotype/scores_by_visit.tsv", "age\tscore\n30\t1\n31\t2\n")
    entry = entry_with(tmp_path, "onset\tduration\teventType\n0\t100\tbckg\n")
    assert find_recordings([tmp_path]) == [entry.path]


def test_events_are_inherited_with_a_warning(tmp_path):
    recording(tmp_path / f"{RUN}_eeg.edf")
    save(
        tmp_path / "sub-001/sub-001_task-szMonitoring_events.tsv", "onset\tduration\ttrial_type\n5\t20\tsz\n"
    )
    corpus = find_corpus(tmp_path)
    assert (seizures(corpus.entries[0]), corpus.skipped) == ([(5, 25)], ())
    assert "inherited" in corpus.warnings[0].reason


@pytest.mark.parametrize("suffix", TEMPLE_FILES)
def test_each_of_temples_files_gives_one_seizure_and_the_person(tmp_path, suffix):
    recording(tmp_path / f"{TEMPLE}.edf")
    labels = save(tmp_path / f"{TEMPLE}{suffix}", TEMPLE_FILES[suffix])
    save(labels.with_name("aaaaaaac_s001.txt"), "HR: 72\n1 2\n3 4\n")
    for path in (tmp_path, labels):
        corpus = find_corpus(path)
        (entry,) = corpus.entries
        assert (entry.person, seizures(entry), entry.fully_labelled) == ("aaaaaaac", [(10.5, 40)], True)
        assert all(a.end_s <= b.onset_s for a, b in zip(entry.labels, entry.labels[1:], strict=False))
        assert not corpus.skipped + corpus.warnings


def test_temples_labels_for_the_whole_head_are_preferred(tmp_path):
    recording(tmp_path / f"{TEMPLE}.edf")
    for suffix, text in TEMPLE_FILES.items():
        save(tmp_path / f"{TEMPLE}{suffix}", text if suffix == ".csv_bi" else text.replace("40", "45"))
    corpus = find_corpus(tmp_path)
    assert (seizures(corpus.entries[0]), corpus.skipped) == ([(10.5, 40)], ())


def test_a_detectors_hypothesis_in_temples_form_is_no_label(tmp_path):
    recording(tmp_path / f"{TEMPLE}.edf")
    save(tmp_path / f"{TEMPLE}.csv_bi", CSV + "TERM,10.5,40.0,seiz,0.83\n")
    assert "detector's" in find_corpus(tmp_path).skipped[0].reason


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.tse", "version = tse_v1.0.0\n\n10.5 seiz\n", "line 3: it is not start, stop"),
        ("a.tse", "10.5 soon seiz 1\n", "line 1: as the stop, 'soon' is not a number"),
        ("a.csv_bi", CSV + "TERM,40,10,seiz,1\n", "line 5: a label cannot run from 40 s to 10 s"),
        ("a.csv_bi", CSV + "TERM,10,,seiz,1\n", "line 5: the start, the stop or the label is missing"),
        ("a_events.tsv", "onset\tduration\tnote\n1\t2\tx\n", "no column named eventType, trial_type or HED"),
    ],
)
def test_bad_labels_name_the_line_and_the_cause(tmp_path, name, text, message):
    with pytest.raises(InputError, match=message):
        read_events(save(tmp_path / name, text))


@pytest.mark.parametrize("column", ["HED", "HED_annotations", "trial_type", "seizure_info"])
@pytest.mark.parametrize(
    "tags",
    [
        "Tonic-clonic-motor-onset-seizure",
        "sz_gen_m_tonicClonic",
        "sc:Episode/Epileptic-seizure/Focal-onset-epileptic-seizure",
        "(Epileptic-seizure, (Episode-consciousness-not-affected, Postictal-headache))",
    ],
)
def test_rows_for_each_channel_make_one_seizure_whatever_the_column(tmp_path, column, tags):
    rows = [(9, 16, "C4,O2"), (6, 14, "C3"), (25, 5, "F7")]
    text = "".join(f"{onset}\t{duration}\t{tags}\t{channel}\n" for onset, duration, channel in rows)
    assert seizures(entry_with(tmp_path, f"onset\tduration\t{column}\tchannel\n{text}")) == [(6, 30)]


def test_a_sidecar_turns_codes_and_definitions_into_tags(tmp_path):
    sidecar = {
        "code": {"HED": {"7": "Absence-seizure", "8": "(Def/Fit, Onset)", "9": "(Def/Fit, Offset)"}},
        "definitions": {"HED": {"fit": "(Definition/Fit, (Tonic-seizure))"}},
    }
    rows = "5\t10\tevent\t7\n40\tn/a\tevent\t8\n60\tn/a\tevent\t9\n"
    entry = entry_with(tmp_path, f"onset\tduration\ttrial_type\tcode\n{rows}", sidecar)
    assert seizures(entry) == [(5, 15), (40, 60)]


def test_hed_tells_seizures_from_what_only_mentions_them(tmp_path):
    rows = [
        "0\t10\tBackground-activity/Posterior-dominant-rhythm",
        "10\t10\t(Tonic-clonic-seizure, Seizure-PNES)",
        "20\t10\t(Epileptic-seizure, Episode-phase-postictal)",
    ]
    entry = entry_with(tmp_path, "\n".join(["onset\tduration\tHED", *rows]))
    assert entry.labels == (Annotation(0, 10, "bckg"), Annotation(20, 10, "postictal"))
    assert not any(map(canonical, ["End-of-seizure", "Onset-seizure", "Possible-seizure"]))


def test_a_doubt_in_one_column_is_not_overruled_by_another(tmp_path):
    recording(tmp_path / f"{RUN}_eeg.edf")
    events = "onset\tduration\ttrial_type\tHED\n5\t9\tpossible seizure\tEpileptic-seizure\n"
    save(tmp_path / f"{RUN}_events.tsv", events)
    assert "may mark a seizure" in find_corpus(tmp_path).skipped[0].reason


def test_the_fields_kinds_of_file_have_their_right_answers(shared):
    kinds = shared / "formats/kinds"
    for name, right in json.loads((kinds / "expected.json").read_text()).items():
        if "seizures" in right:
            corpus = find_corpus(kinds / name)
            found = [[start, end - start] for entry in corpus.entries for start, end in seizures(entry)]
            assert found == right["seizures"], name
            assert (len(corpus.entries), corpus.skipped) == (right.get("recordings", 1), ()), name
            continue
        opened = open_recording(kinds / name)
        assert np.isfinite(scan_recording(opened).scores["seizure"]).any(), name
        if "first_uv" in right:
            assert opened.first_values()[0] == pytest.approx(right["first_uv"], abs=0.06), name
        if "annotation_at" in right:
            assert [note.onset_s for note in opened.annotations] == [right["annotation_at"]], name
