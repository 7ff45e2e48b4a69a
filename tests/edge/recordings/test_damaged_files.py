import io
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from edge.recordings import ReadOptions
from firmware_bridge.errors import InputError
from tests.edge.recordings.damage import damaged
from tests.edge.recordings.samples import STATED, edf_bytes, opened


def saved_by(write):
    file = io.BytesIO()
    write(file, np.ones((2, 9)))
    return file.getvalue()


def save_struct(file, data):
    savemat(file, {"EEG": {"data": data, "srate": 200, "labels": np.array(["Fp1", "F7"], dtype=object)}})


def rows(template):
    return "".join(template.format(n=n) + "\n" for n in range(6)).encode()


FILES = {
    "a.edf": edf_bytes(("Cz",), onsets=(0, 1, 5, 6), notes=b"+1\x152\x14sz\x14\0"),
    "a.bdf": b"\xffBIOSEMI" + edf_bytes(records=6)[8:],
    "plain.csv": b"rate: 100\ntime,Fp1 (uV),F7,marker\n" + rows("0.0{n},1.5,-{n},x"),
    "german.csv": b"Zeit;Fp1;F7\n" + rows("2026-01-13 10:00:00,0{n};1,5;-{n}"),
    "muse.csv": b"timestamps,TP9,AF7,AF8,TP10,Marker0\n" + rows("9.00{n},1,2,3,4,{n}"),
    "gui.txt": b"%OpenBCI\n%Number of channels = 8\n%Sample Rate = 250 Hz\n"
    + rows("{n}, 1, 2, 3, 4, 5, 6, 7, 8, 160000000000{n}"),
    "brainflow.csv": rows("{n}\t1\t2\t3\t4\t5\t1700000000.00{n}\t0"),
    "bench.csv": b"title:a, sampling:128, labels:COUNTER INTERPOLATED AF3 F7 MARKER\n"
    + rows("{n},0,1.5,2,0"),
    "pro.csv": b"title:a, sampling rate:eeg_100;mot_32\nTimestamp,EEG.Interpolated,EEG.AF3,EEG.F7\n"
    + rows("1700000000.0{n},0,1.5,2"),
    "card.txt": b"%STOP AT\n00010C2B\n" + rows("0{n}" + ",00117A" * 8),
    "a.npy": saved_by(np.save),
    "a.npz": saved_by(np.savez),
    "a.mat": saved_by(save_struct)[:19].ljust(116) + saved_by(save_struct)[116:],  # less its date
}


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=100)
@given(data=st.data(), options=st.sampled_from([STATED, ReadOptions(unit="uV")]))
def test_a_damaged_file_is_read_consistently_or_raises_our_own_error(tmp_path, name, data, options):
    content = data.draw(damaged(FILES[name]))
    with suppress(InputError):
        recording = opened(tmp_path, content, options, name)
        assert len(recording.first_values()) == len(recording.channels)
        assert all(np.isfinite(note.end_s) for note in recording.annotations)
        blocks = list(recording.blocks())
        assert all(len(block.uv) == len(recording.info.labels) for block in blocks)
        samples = sum(block.lost_before + block.uv.shape[1] for block in blocks)
        assert samples == pytest.approx(recording.duration_s * recording.info.rate_hz, abs=2, rel=0.01)
