import tracemalloc
from datetime import UTC, datetime

import edfio
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from edge.recordings import Annotation, ReadOptions, open_recording, write_edf
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo
from tests.edge.recordings.samples import edf_bytes, opened, save, whole

INFO = StreamInfo("test", 250.0, ("Fp1", "C3-P3"), ((-187_500.0, 187_500.0),) * 2)


def edf(folder, options=None, **fields):
    return opened(folder, edf_bytes(**fields), options or ReadOptions(), "a.edf")


def test_every_real_sample_equals_edfio(shared):
    for path in sorted((shared / "formats" / "edf").iterdir()):
        recording = open_recording(path)
        if recording.channels:
            signals = (edfio.read_bdf if path.suffix == ".bdf" else edfio.read_edf)(path).signals
            expected = [signals[i].data * recording.channels[i].scale for i in recording.eeg_channels]
            assert_allclose(whole(recording, 7.3), expected, atol=1e-6, err_msg=path.name)


@pytest.mark.parametrize("block_s", [0.1, 0.7, 1, 2.5, 1000])
def test_blocks_are_contiguous_and_no_longer_than_asked(tmp_path, block_s):
    recording = edf(tmp_path)
    for block in recording.blocks(block_s):
        assert block.uv.flags.c_contiguous
        assert block.uv.dtype == np.float64
        assert block.uv.shape[1] <= round(10 * block_s)
    assert_array_equal(whole(recording, block_s), [np.arange(40), 1000 + np.arange(40)])


@pytest.mark.parametrize(
    ("unit", "uv"), [("V", 1e6), ("mV", 1e3), ("µV", 1), ("Âµv", 1), ("UV", 1), ("nV", 1e-3)]
)
def test_values_and_rails_are_in_microvolts(tmp_path, unit, uv):
    recording = edf(tmp_path, unit=unit)
    assert whole(recording)[1, 0] == pytest.approx(1000 * uv)
    assert recording.info.rails_uv[0] == pytest.approx((-32768 * uv, 32767 * uv))


def test_an_inverted_range_inverts_the_values_and_keeps_the_rails_in_order(tmp_path):
    recording = edf(tmp_path, physical=(32767, -32768))
    assert whole(recording)[1, 0] == -1001
    assert recording.info.rails_uv[0] == (-32768, 32767)


def test_a_blank_unit_is_never_guessed(tmp_path):
    with pytest.raises(InputError, match="--unit"):
        whole(edf(tmp_path, unit=""))
    assert whole(edf(tmp_path, ReadOptions(unit="mV"), unit=""))[1, 0] == 1e6


def test_what_the_file_states_wins_over_the_options_with_a_warning(tmp_path):
    recording = edf(tmp_path, ReadOptions(500, "mV", ("O1", "O2")))
    assert (recording.info.rate_hz, recording.info.labels, whole(recording)[1, 0]) == (
        10,
        ("Fp1", "F7"),
        1000,
    )
    assert {warning.split()[0] for warning in recording.warnings} == {"--rate", "--unit", "--electrodes"}


def test_only_eeg_on_the_commonest_rate_is_streamed(tmp_path):
    recording = edf(tmp_path, labels=("ECG", "EEG T3-Ref", "-", "Cz", "O1"), samples=(10, 10, 10, 20, 10))
    assert len(recording.channels) == 5
    assert recording.info.labels == ("EEG T3-Ref", "O1")
    assert whole(recording)[:, 0].tolist() == [1000, 4000]
    assert "Cz" in recording.warnings[0]


def test_electrodes_name_the_channels_that_could_be_eeg(tmp_path):
    labels = ("A", "ECG", "B", "C")
    assert edf(tmp_path, labels=labels).info.labels == ("A", "B", "C")
    named = edf(tmp_path, ReadOptions(electrodes=("Fp1", "-", "O1")), labels=labels)
    assert (named.info.labels, whole(named)[:, 0].tolist()) == (("Fp1", "O1"), [0, 3000])
    with pytest.raises(InputError, match="has 3 EEG channels, but --electrodes names 1"):
        edf(tmp_path, ReadOptions(electrodes=("Fp1",)), labels=labels)


@pytest.mark.parametrize(("claimed", "warning"), [(-1, "did not close"), (9, "cut short"), (2, "counts 2")])
def test_the_whole_records_that_are_there_are_read(tmp_path, claimed, warning):
    recording = opened(tmp_path, edf_bytes(claimed=claimed)[:-7], name="a.edf")
    assert recording.duration_s == 3
    assert whole(recording).shape == (2, 30)
    assert warning in recording.warnings[0]


def test_gaps_stay_gaps(tmp_path):
    recording = edf(tmp_path, onsets=(0.25, 1.25, 7.75, 8.75), notes=b"+8.25\x151\x14sz\x14\0")
    assert [(block.lost_before, block.uv.shape[1]) for block in recording.blocks()] == [(0, 20), (55, 20)]
    assert recording.duration_s == 9.5
    assert recording.annotations == (Annotation(8, 1, "sz"),)
    assert recording.start_time.microsecond == 250_000


def test_a_damaged_annotation_is_reported_and_the_rest_are_kept(tmp_path):
    recording = edf(tmp_path, notes=b"oops\x14x\x14\0+2\x14r\xe9veil\x14two\x14\0")
    assert [note.text for note in recording.annotations] == ["réveil", "two"]
    assert "Damaged annotations" in recording.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (edf_bytes()[:300], "ends within the header"),
        (edf_bytes()[:770], "not one whole record"),
        (edf_bytes()[:252] + b"9999", "limit: 1 to 1024"),
        (edf_bytes(records=0, samples=60_000_000), "claims records of"),
        (edf_bytes(record_s=0), "10 samples in 0 s"),
        (edf_bytes(record_s=99_999_999), "days"),
        (edf_bytes(onsets=(0, 1, 0, 1)), "back in time"),
        (edf_bytes(onsets=(0, 1, 2, 9_999_999_999)), "days"),
        (b"version https://git-lfs.github.com/spec/v1", "git lfs pull"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_impossible_file_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        opened(tmp_path, content, name="a.edf")


def test_memory_does_not_grow_with_the_file(tmp_path):
    path = save(tmp_path / "a.edf", edf_bytes(records=0, samples=256, claimed=14_400))
    with path.open("ab") as file:
        file.truncate(768 + 14_400 * 1024)
    tracemalloc.start()
    samples = sum(block.uv.shape[1] for block in open_recording(path).blocks())
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert samples == 14_400 * 256
    assert peak_bytes < 2 << 20


@pytest.mark.parametrize(("name", "step_uv"), [("a.edf", 0.02), ("a.bdf", 0.0001)])
@pytest.mark.parametrize("rate_hz", [250.0, 199.5])
def test_what_we_write_is_read_back_to_the_sample(tmp_path, name, step_uv, rate_hz):
    uv = 60_000 + np.random.default_rng(0).normal(0, 50, (2, 1234))
    uv[:, 100:130] = uv[0, 500] = np.nan
    start, notes = datetime(2026, 3, 1, 2, 3, 4, 500_000, UTC), (Annotation(1.5, 2, "crise é"),)
    write_edf(tmp_path / name, StreamInfo("test", rate_hz, INFO.labels), uv, notes, start)
    recording = open_recording(tmp_path / name)
    assert_allclose(whole(recording), uv, atol=step_uv)
    assert (recording.annotations, recording.start_time, recording.info.rate_hz) == (notes, start, rate_hz)
    assert recording.duration_s == pytest.approx(1234 / rate_hz)


def test_a_written_channel_looks_railed_or_flat_only_if_it_was(tmp_path):
    write_edf(tmp_path / "a.edf", INFO, np.array([np.full(250, 187_500.0), np.full(250, 7.0)]))
    recording = open_recording(tmp_path / "a.edf")
    (railed, flat), (first, second) = whole(recording), recording.info.rails_uv
    assert_allclose(railed, first[1])
    assert np.ptp(flat) == 0
    assert second[0] + 50 < flat[0] < second[1] - 50


def test_what_we_write_opens_in_mne(tmp_path):
    uv = np.random.default_rng(0).normal(0, 50, (2, 1000))
    write_edf(tmp_path / "a.edf", INFO, uv, [Annotation(1, 2, "seizure")], datetime(2026, 3, 1, tzinfo=UTC))
    raw = mne.io.read_raw_edf(tmp_path / "a.edf", verbose="error")
    assert (tuple(raw.ch_names), raw.info["sfreq"]) == (INFO.labels, 250)
    assert_allclose(raw.get_data() * 1e6, uv, atol=0.02)
    assert [(a["onset"], a["duration"], a["description"]) for a in raw.annotations] == [(1, 2, "seizure")]


def test_a_file_from_a_newer_version_is_refused(tmp_path):
    write_edf(tmp_path / "a.edf", INFO, np.zeros((2, 250)))
    with pytest.raises(InputError, match="newer eeg-edge"):
        opened(
            tmp_path, (tmp_path / "a.edf").read_bytes().replace(b"eeg-edge_v1", b"eeg-edge_v2"), name="b.edf"
        )
