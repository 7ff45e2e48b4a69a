import numpy as np
import pytest
from brainflow import BoardIds, BoardShim, DataFilter
from numpy.testing import assert_allclose, assert_array_equal

from edge.recordings import Annotation, ReadOptions, open_recording
from firmware_bridge.errors import InputError
from firmware_bridge.protocols.cyton import cyton_info
from tests.edge.recordings.samples import opened, whole

NONE = ReadOptions()


def gui_log(samples, *, channels=8, rate_hz=250, step=1, value=100.5):
    head = f"%OpenBCI Raw EEG Data\n%Number of channels = {channels}\n%Sample Rate = {rate_hz}.0 Hz\n"
    cells = ", ".join(str(value + channel) for channel in range(channels))
    rows = (
        f"{n * step % 256}, {cells}, 0.0, 0.0, 0.0, {1.6e12 + n * 1000 // rate_hz:.0f}\n" for n in samples
    )
    return head + "".join(rows)


def test_a_cyton_log_streams_as_the_live_board_does(tmp_path):
    recording = opened(tmp_path, gui_log(range(10)), NONE)
    assert recording.info.labels == ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2")
    assert "default placement" in recording.warnings[0]
    assert recording.info.rails_uv[0] == pytest.approx(cyton_info(daisy=False).rails_uv[0], abs=1e-6)
    assert (recording.first_values()[0][0], whole(recording)[0, 0]) == (100.5, -100.5)


def test_given_electrodes_replace_the_default_placement(tmp_path):
    temples = ("Fp1", "F7", "T7", "P7", "Fp2", "F8", "T8", "P8")
    recording = opened(tmp_path, gui_log(range(10)), ReadOptions(electrodes=temples))
    assert (recording.info.labels, recording.warnings) == (temples, ())


def test_a_ganglion_has_no_default_placement_and_is_not_inverted(tmp_path):
    recording = opened(tmp_path, gui_log(range(10), channels=4, rate_hz=200), NONE)
    assert (recording.info.labels, whole(recording)[0, 0]) == (("ch1", "ch2", "ch3", "ch4"), 100.5)


def test_values_beyond_the_default_gains_rails_are_not_called_railed(tmp_path):
    assert opened(tmp_path, gui_log(range(10), value=400_000.5), NONE).info.rails_uv is None


@pytest.mark.parametrize("lost", [1, 30, 256, 1000])
@pytest.mark.parametrize("board", [{}, {"channels": 16, "rate_hz": 125, "step": 2}], ids=["cyton", "daisy"])
def test_lost_samples_are_counted_even_past_the_counters_wrap(tmp_path, lost, board):
    recording = opened(tmp_path, gui_log([*range(600), *range(600 + lost, 1200 + lost)], **board), NONE)
    assert [(block.lost_before, block.uv.shape[1]) for block in recording.blocks()] == [(0, 600), (lost, 600)]


def test_a_log_with_decimal_commas_between_commas_is_read(tmp_path):
    recording = opened(tmp_path, gui_log(range(10)).replace(".", ","), NONE)
    assert (recording.info.rate_hz, recording.first_values()[7][0]) == (250, 107.5)


def test_the_leading_row_of_zeros_is_shown_but_not_streamed(shared):
    recording = open_recording(shared / "formats/openbci/gui_v5_cyton.txt")
    assert recording.first_values()[0][:2] == [0, 61379.36]
    assert_array_equal(whole(recording)[0, :2], [np.nan, -61379.36])


def test_a_log_with_no_samples_cannot_be_streamed(tmp_path):
    with pytest.raises(InputError, match="no samples"):
        whole(opened(tmp_path, gui_log([]), NONE))


@pytest.mark.parametrize("channels", [8, 16])
def test_an_sd_card_file_is_read_up_to_its_footer(tmp_path, channels):
    rows = [f"{n:02X},7FFFFF,800000,FFFFFF" + ",00117A" * (channels - 3) for n in range(20)]
    rows[0] += ",FFB0,0E60,03B0"
    rows[5] = rows[5][:20]
    text = "\n".join(["%START AT", "00010C2B", *rows, "%Total time mS:", "0000FFFF", rows[1]])
    uv = whole(opened(tmp_path, text.encode() + b"\xff" * 100_000, NONE, "OBCI_01.TXT"))
    assert uv.shape == (channels, 20)
    assert_allclose(uv[:4, 0], [-187_500, 187_500.0224, 0.0223517, -100.0017], rtol=1e-5)
    assert np.flatnonzero(np.isnan(uv[0])).tolist() == [5]


@pytest.mark.parametrize(
    ("name", "sign"),
    [
        ("CYTON", -1),
        ("CYTON_DAISY", -1),
        ("GANGLION", 1),
        ("MUSE_2", 1),
        ("MUSE_2016", 1),
        ("SYNTHETIC", 1),
        ("UNICORN", 1),
        ("PIEEG", 1),
        ("FREEEEG32", 1),
    ],
)
def test_files_that_brainflow_writes_are_read_as_it_describes_them(tmp_path, name, sign):
    board = BoardShim.get_board_descr(BoardIds[f"{name}_BOARD"].value)
    data = np.random.default_rng(0).normal(0, 50, (board["num_rows"], 300))
    data[board["package_num_channel"]] = np.arange(300) % 256
    data[board["timestamp_channel"]] = 1.7e9 + np.arange(300) / board["sampling_rate"]
    data[board["marker_channel"]] = 7 * (np.arange(300) == board["sampling_rate"] // 2)
    DataFilter.write_file(data, str(tmp_path / "log.csv"), "w")
    recording = open_recording(tmp_path / "log.csv")
    assert recording.info.rate_hz == board["sampling_rate"]
    assert_allclose(whole(recording), sign * data[board["eeg_channels"]], atol=1e-5)
    assert recording.annotations == (Annotation(pytest.approx(0.5, abs=0.01), 0, "7"),)


def mind_monitor(interval_s):
    head = "TimeStamp,Delta_TP9,RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10,Battery,Elements\n"
    rows = [f"2026-01-13 10:00:{n * interval_s:06.3f},0.3,801.5,802.5,803.5,804.5,17\n" for n in range(50)]
    rows.insert(9, "2026-01-13 10:00:00.031,,,,,,,/muse/elements/blink\n")
    return head + "".join(rows)


def test_mind_monitor_is_read_at_its_full_rate_and_refused_at_one_row_a_second(tmp_path):
    recording = opened(tmp_path, mind_monitor(1 / 256), NONE)
    assert recording.info.rate_hz == 256
    assert_array_equal(whole(recording), np.tile([[801.5], [802.5], [803.5], [804.5]], 50))
    with pytest.raises(InputError, match=r"one row every 1 s.*Constant"):
        opened(tmp_path, mind_monitor(1), ReadOptions(256, "uV"))


def test_one_packet_missing_from_a_real_muse_log_is_a_gap(shared, tmp_path):
    lines = (shared / "formats/muse/muselsl.csv").read_text().splitlines(keepends=True)
    recording = opened(tmp_path, "".join(lines[:2401] + lines[2413:]), NONE)
    assert [block.lost_before for block in recording.blocks()] == [0, pytest.approx(12, abs=2)]
