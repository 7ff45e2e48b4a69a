import gzip
import struct
import sys
from datetime import datetime

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from edge.labels import find_corpus
from edge.labels.finding import take_inventory
from edge.recordings import Annotation, ReadOptions, open_recording
from firmware_bridge.errors import InputError
from tests.edge.recordings.samples import save, whole

NAMES = ("FP1", "F7", "CZ")
COUNTS = np.random.default_rng(0).integers(-2000, 2000, (3, 1000))
NIHON_KOHDEN_UV_A_COUNT = 3200 / 32768
UV = COUNTS * NIHON_KOHDEN_UV_A_COUNT
SEIZURE = Annotation(1, 2, "seizure")


def fif(folder, notes=(SEIZURE,)):
    info = mne.create_info([*NAMES, "F8", "STI"], 200, ["eeg", "eeg", "eeg", "eog", "stim"])
    raw = mne.io.RawArray(np.vstack([UV * 1e-6, np.zeros((2, 1000))]), info, first_samp=700, verbose="error")
    raw.set_annotations(
        mne.Annotations(*zip(*((n.onset_s, n.duration_s, n.text) for n in notes), strict=True))
    )
    raw.save(folder / "a_raw.fif", verbose="error")
    return folder / "a_raw.fif"


def eeglab(folder, two_files=True):
    if two_files:
        save(folder / "a.fdt", UV.T.astype("<f4").tobytes())
    fields = {"nbchan": 3, "pnts": 1000, "trials": 1, "srate": 200.0, "xmin": 0.0, "xmax": 4.995}
    fields["data"] = "a.fdt" if two_files else UV
    fields["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", object)])
    events = [("seizure", 201.0, 400.0), ("seizure", 301.0, 1.0)]
    fields["event"] = np.array(events, [(key, object) for key in ("type", "latency", "duration")])
    savemat(folder / "a.set", {"EEG": fields})
    return folder / "a.set"


def persyst(folder):
    save(folder / "a.dat", COUNTS.T.astype("<i2").tobytes())
    channels = "".join(f"{name}-Ref={number}\n" for number, name in enumerate(NAMES, 1))
    return save(
        folder / "a.lay",
        "[FileInfo]\nFile=a.dat\nFileType=Interleaved\nSamplingRate=200\nHeaderLength=0\n"
        f"Calibration={NIHON_KOHDEN_UV_A_COUNT}\nWaveformCount=3\nDataType=0\n[ChannelMap]\n{channels}"
        "[Patient]\nID=p7\nSex=m\nHand=r\nBirthDate=01/02/03\nTestDate=01/13/2026\nTestTime=22:30:05\n"
        "[Comments]\n1.0,2.0,0,65536,seizure\n",
    )


def nihon_kohden(folder):
    """Two blocks, as after a pause."""
    content = bytearray(0x1800)
    content[:16] = content[0x81:0x91] = b"EEG-1100A V01.00"
    content[0x17FE] = content[0x91] = 1
    struct.pack_into("<I", content, 0x92, 0x400)
    content[0x400 + 17] = 2
    for number, counts in enumerate(np.split(COUNTS, [600], axis=1)):
        struct.pack_into("<I", content, 0x400 + 18 + 20 * number, len(content))
        block = bytearray(0x27 + 30)
        struct.pack_into("<HI", block, 0x1A, 200, counts.shape[1] // 20)
        block[0x26], block[0x27::10] = 3, bytes([0, 10, 17])
        content += block + (np.vstack([counts, counts[:1] * 0]).T + 0x8000).astype("<u2").tobytes()
    return save(folder / "a.EEG", bytes(content))


WRITERS = {"FIF": fif, "EEGLAB": eeglab, "Persyst": persyst, "Nihon Kohden": nihon_kohden}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_is_read_in_blocks_of_microvolts_and_found_once(tmp_path, name):
    path = WRITERS[name](tmp_path)
    recording = open_recording(path)
    assert (recording.format, recording.info.labels, recording.duration_s) == (name, NAMES, 5)
    assert_allclose(whole(recording, 0.7), UV, atol=1e-3)
    assert_allclose(recording.first_values()[:3], UV[:, :5], atol=1e-3)
    assert take_inventory(tmp_path).recordings == [path]
    if name == "Nihon Kohden":
        assert "Pauses or cuts in the recording: 1" in recording.warnings[0]
    else:
        assert recording.annotations[0] == SEIZURE
        assert find_corpus(tmp_path).entries[0].labels == (Annotation(1, 2, "sz"),)


@pytest.mark.parametrize("name", WRITERS)
def test_without_mne_the_refusal_names_the_format_and_the_extra(tmp_path, monkeypatch, name):
    path = WRITERS[name](tmp_path)
    monkeypatch.setitem(sys.modules, "mne", None)
    with pytest.raises(InputError, match=rf"is in the {name} format.*pip install '\.\[mne\]'"):
        open_recording(path)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_raises_our_own_error(tmp_path, name):
    path = WRITERS[name](tmp_path)
    save(path, path.read_bytes()[:150])
    with pytest.raises(InputError, match=path.name):
        whole(open_recording(path))


def test_eeglab_in_one_file_takes_a_unit_and_still_opens_without_mne(tmp_path, monkeypatch):
    path = eeglab(tmp_path, two_files=False)
    assert open_recording(path).annotations == (SEIZURE, Annotation(1.5, 0, "seizure"))
    assert_allclose(whole(open_recording(path, ReadOptions(unit="mV"))), UV * 1000)
    monkeypatch.setitem(sys.modules, "mne", None)
    bare = open_recording(path, ReadOptions(unit="mV"))
    assert_allclose(whole(bare), UV * 1000)
    assert "without its events" in bare.warnings[0]


def test_a_skip_in_fif_is_a_gap(tmp_path):
    recording = open_recording(fif(tmp_path, [Annotation(1, 2, "BAD_ACQ_SKIP")]))
    assert np.flatnonzero(np.isnan(whole(recording, 0.7)[0])).tolist() == list(range(200, 600))


def test_persyst_opens_by_its_samples_and_gives_the_person_and_a_local_time(tmp_path):
    recording = open_recording(persyst(tmp_path).with_suffix(".dat"))
    assert (recording.patient_code, recording.companions) == ("p7", (tmp_path / "a.dat",))
    assert recording.start_time == datetime.fromisoformat("2026-01-13 22:30:05").astimezone()


@pytest.mark.parametrize(
    ("name", "start", "known_as"),
    [
        ("a.xdf", b"", "XDF"),
        ("a.bin", b"XDF:", "XDF"),
        ("a.TRC", b"", "Micromed"),
        ("a.gdf", b"GDF 2.2", "GDF"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, start, known_as):
    with pytest.raises(
        InputError, match=f"is in the {known_as} format, which cannot be read. Export it as EDF"
    ):
        open_recording(save(tmp_path / name, start + bytes(range(256))))


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_fif_whose_tags_form_a_loop_is_refused(tmp_path, suffix):
    content = bytearray(fif(tmp_path).read_bytes())
    struct.pack_into(">i", content, 56 + 12, 56)  # the third tag is followed by itself
    path = save(tmp_path / f"b_raw.fif{suffix}", gzip.compress(content) if suffix else bytes(content))
    with pytest.raises(InputError, match="tags that never end"):
        open_recording(path)


def test_a_split_fif_is_read_whole_unless_it_goes_on_in_itself(tmp_path):
    raw = mne.io.RawArray(np.zeros((3, 20_000)), mne.create_info(list(NAMES), 200, "eeg"), verbose="error")
    raw.save(tmp_path / "a_raw.fif", split_size=1_150_000, verbose="error")
    assert open_recording(tmp_path / "a_raw.fif").duration_s == 100
    renamed = (tmp_path / "a_raw.fif").replace(tmp_path / "a_raw-1.fif")
    with pytest.raises(InputError, match=r"goes on in a_raw-1\.fif"):
        open_recording(renamed)


def test_a_nihon_kohden_recording_without_its_log_says_so(tmp_path):
    assert any("a.LOG is missing" in text for text in open_recording(nihon_kohden(tmp_path)).warnings)
