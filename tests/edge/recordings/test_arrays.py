import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat

from edge.recordings import ReadOptions, arrays, open_recording
from firmware_bridge.errors import InputError
from tests.edge.recordings.samples import STATED, opened, whole

UV = np.arange(600, dtype=np.int16).reshape(2, 300)


def save_npz(path, variables):
    np.savez(path, **variables)


@pytest.mark.parametrize("array", [UV, UV.T, UV[None].astype(">f4")], ids=["rows", "columns", "nested"])
def test_time_runs_along_the_longer_axis(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    recording = open_recording(tmp_path / "a.npy", ReadOptions(200, "mV"))
    assert recording.duration_s == 1.5
    assert_array_equal(whole(recording, 0.4), UV * 1000.0)


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.npz", save_npz), ("a.mat", savemat), ("b.mat", lambda path, fields: savemat(path, {"EEG": fields}))],
)
def test_an_archive_may_state_rate_unit_and_electrodes(tmp_path, name, write):
    fields = {"samples": UV, "Fs": 250, "unit": "uV", "ch_names": ["Fp1", "F7"], "time": np.arange(300)}
    write(tmp_path / name, fields)
    recording = open_recording(tmp_path / name)
    assert (recording.info.rate_hz, recording.info.labels) == (250, ("Fp1", "F7"))
    assert_array_equal(whole(recording), UV)


def test_a_bare_array_needs_rate_and_unit_but_no_electrodes(shared):
    path = shared / "delhi/ictal/ictal1.mat"
    with pytest.raises(InputError, match="--rate HZ and --unit"):
        open_recording(path)
    recording = open_recording(path, STATED)
    assert (recording.info.labels, recording.duration_s) == (("ch1",), 5.12)


def test_matlabs_own_files_read_as_in_scipy(shared):
    for path in (shared / "delhi").glob("*/*1.mat"):
        assert_array_equal(whole(open_recording(path, STATED)), loadmat(path)[path.parent.name].T)


def test_a_compressed_struct_names_its_channels_as_eeglab_does(tmp_path, monkeypatch):
    places = np.array([("Fp1", 1.0), ("F7", 2.0)], dtype=[("labels", object), ("theta", object)])
    savemat(tmp_path / "a.set", {"EEG": {"data": UV, "srate": 128, "chanlocs": places}}, do_compression=True)
    recording = open_recording(tmp_path / "a.set", ReadOptions(unit="uV"))
    assert (recording.info.rate_hz, recording.info.labels) == (128, ("Fp1", "F7"))
    monkeypatch.setattr(arrays, "MAX_LOADED_BYTES", (tmp_path / "a.set").stat().st_size)
    with pytest.raises(InputError, match="too much memory"):
        open_recording(tmp_path / "a.set", STATED)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_pickles_are_never_loaded(tmp_path):
    trap = np.array([Trap(tmp_path / "sprung")] * 2)
    np.save(tmp_path / "a.npy", trap)
    np.savez(tmp_path / "b.npz", data=trap)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(trap))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(InputError, match=r"pickle.*never loaded"):
            open_recording(tmp_path / name, STATED)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"left": UV, "right": UV}, "several arrays"),
        ({"data": np.zeros((2, 3, 4))}, "shape"),
        ({"data": UV * 1j}, "no array of real numbers"),
        ({"data": UV, "fs": -1}, "rate of -1"),
        ({"data": np.zeros((2, 100_000))}, "limit: 1"),
    ],
)
@pytest.mark.parametrize(("name", "write"), [("a.npz", save_npz), ("a.mat", savemat)])
def test_an_unusable_archive_is_refused_with_the_cause(tmp_path, monkeypatch, name, write, variables, cause):
    monkeypatch.setattr(arrays, "MAX_LOADED_BYTES", 1 << 20)
    write(tmp_path / name, variables)
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path / name, STATED)


def test_a_mat_file_in_hdf5_gets_the_cure(tmp_path):
    with pytest.raises(InputError, match="with -v7"):
        opened(tmp_path, b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM" + bytes(400), name="a.mat")
