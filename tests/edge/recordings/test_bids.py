import pytest

from edge.recordings import ReadOptions, open_recording
from edge.recordings.bids import sidecars
from firmware_bridge.errors import InputError
from tests.edge.recordings.samples import edf_bytes, save

RECORDING = "set/sub-01/ses-a/eeg/sub-01_ses-a_task-rest_run-01_eeg.edf"
CHANNELS = "name\ttype\tunits\nFp1\tEEG\tmV\nF7\tEEG\tµV\n"


def recording_with(folder, sidecar, options=None, **fields):
    save(folder / "set/sub-01/sub-01_channels.tsv", sidecar)
    return open_recording(
        save(folder / RECORDING, edf_bytes(**{"unit": "", **fields})), options or ReadOptions()
    )


def test_sidecars_are_inherited_from_the_nearest_and_most_specific(tmp_path):
    applying = [
        "set/sub-01/ses-a/eeg/sub-01_ses-a_task-rest_run-1_channels.tsv",
        "set/sub-01/ses-a/eeg/sub-01_ses-a_channels.tsv",
        "set/sub-01/sub-01_task-rest_channels.tsv",
        "set/task-rest_channels.tsv",
        "set/channels.tsv",
    ]
    others = [
        "set/sub-01/ses-a/eeg/sub-01_ses-a_task-rest_run-02_channels.tsv",
        "set/sub-01/ses-a/ecg/sub-01_ses-a_channels.tsv",
        "set/task-sleep_channels.tsv",
        "channels.tsv",
    ]
    for name in (*applying, *others):
        save(tmp_path / name, "")
    assert sidecars(tmp_path / RECORDING, "channels.tsv") == [tmp_path / name for name in applying]


@pytest.mark.parametrize(
    "sidecar", [CHANNELS, CHANNELS.replace("\t", ";").upper().encode("utf-16"), CHANNELS.encode("cp1252")]
)
def test_the_sidecar_gives_the_unit_where_the_file_is_silent(tmp_path, sidecar):
    recording = recording_with(tmp_path, sidecar, labels=("EEG Fp1-Ref", "F7"))
    assert [values[1] for values in recording.first_values()] == [1000, 1001]
    assert recording.companions == (tmp_path / "set/sub-01/sub-01_channels.tsv",)


def test_the_file_and_then_the_flag_come_before_the_sidecar(tmp_path):
    assert [channel.unit for channel in recording_with(tmp_path, CHANNELS, unit="nV").channels] == [
        "nV",
        "nV",
    ]
    flagged = recording_with(tmp_path, CHANNELS, ReadOptions(unit="V"))
    assert [channel.unit for channel in flagged.channels] == ["V", "V"]
    assert flagged.warnings == ("--unit is used, although sub-01_channels.tsv gives another unit.",)


def test_a_channel_that_the_sidecar_calls_no_eeg_needs_no_unit(tmp_path):
    recording = recording_with(tmp_path, CHANNELS + "T1\tMISC\tn/a\n", labels=("Fp1", "F7", "T1"))
    assert recording.info.labels == ("Fp1", "F7")


@pytest.mark.parametrize("sidecar", [CHANNELS.replace("mV", "n/a"), "name\nFp1\n"])
def test_no_unit_is_guessed(tmp_path, sidecar):
    with pytest.raises(InputError, match="does not state the unit of 'Fp1'"):
        recording_with(tmp_path, sidecar).info  # noqa: B018
