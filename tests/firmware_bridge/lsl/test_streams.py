"""Choosing a stream and reading its description, which need no liblsl."""

import sys
from dataclasses import replace

import numpy as np
import pytest

from edge.live.lsl import open_lsl
from firmware_bridge.board import open_board
from firmware_bridge.boards.base import BoardOptions
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.lsl import Advertised, choose_stream, read_layout
from firmware_bridge.stream import Notice, Samples, StreamInfo
from firmware_bridge.timing import GapEstimator

OURS = Advertised("Amp", "EEG", "serial-1", "bedside")
MARKERS = Advertised("Amp-markers", "Markers", "", "bedside")


@pytest.fixture(autouse=True)
def _without_liblsl(monkeypatch):
    for name in ("mne_lsl", "mne_lsl.lsl"):
        monkeypatch.setitem(sys.modules, name, None)


def layout(*channels, count=None, rate="250.0000", numbers="float32", **options):
    entries = "".join(
        "<channel>" + "".join(f"<{key}>{value}</{key}>" for key, value in channel.items()) + "</channel>"
        for channel in channels
    )
    xml = (
        f'<?xml version="1.0"?>\n<info><name>Amp</name>'
        f"<channel_count>{count or len(channels)}</channel_count>"
        f"<channel_format>{numbers}</channel_format><nominal_srate>{rate}</nominal_srate>"
        f"<desc><channels>{entries}</channels></desc></info>"
    )
    return read_layout(xml, BoardOptions(**options))


@pytest.mark.parametrize(
    ("unit", "uv"),
    [("microvolts", 1), ("µV", 1), (" uV ", 1), ("mV", 1e3), ("Volts", 1e6), ("0", 1e6), ("-6", 1)],
)
def test_units_as_programs_write_them(unit, uv):
    read = layout({"label": "Trigger", "unit": "code"}, {"label": "C3", "unit": unit})
    assert read.info == StreamInfo("lsl", 250, ("C3",))
    np.testing.assert_array_equal(read.to_uv(np.array([[7, 2], [7, np.inf]])), [[2 * uv, np.nan]])


def test_raw_counts_are_scaled_and_have_rails():
    channel = {"label": "C3", "unit": "microvolts", "scaling_factor": "0.5"}
    assert layout(channel, numbers="int16").info.rails_uv == ((-16384, 16383.5),)
    assert layout(channel).uv_per_count == (1,)


def test_flags_win_over_the_stream():
    read = layout({"label": "C3", "unit": "V"}, electrodes=("O1",), rate_hz=500, uv_per_count=-1)
    assert (read.info, read.uv_per_count) == (StreamInfo("lsl", 500, ("O1",)), (-1,))


@pytest.mark.parametrize(
    ("channel", "stream", "told"),
    [
        ({"label": "C3"}, {}, "no unit for C3. Give --uv-per-count"),
        ({"label": "C3", "unit": "counts"}, {}, "C3 in 'counts'"),
        ({"label": "C3", "unit": "uV"}, {"rate": "0.0"}, "--rate"),
        ({"label": "C3", "unit": "uV"}, {"count": 2}, "--electrodes"),
        ({"label": "C3", "unit": "uV"}, {"electrodes": ("C3", "C4")}, "has 1 channels"),
        ({"label": "1", "unit": "uV"}, {}, "--electrodes"),
        ({}, {"numbers": "string"}, "carries text"),
    ],
)
def test_nothing_is_guessed(channel, stream, told):
    with pytest.raises(InputError, match=told):
        layout(channel, **stream)


@pytest.mark.parametrize("wanted", ["Amp", "amp", "EEG", "eeg", "serial-1"])
def test_a_stream_is_found_by_name_type_or_source(wanted):
    assert choose_stream(wanted, [MARKERS, OURS], earlier=None) == OURS


@pytest.mark.parametrize("change", [{"name": "Other"}, {"source_id": "serial-2"}, {"host": "next-room"}])
def test_another_persons_stream_never_takes_the_wearers_place(change):
    other = replace(OURS, **change)
    with pytest.raises(InputError, match="2 LSL streams"):
        choose_stream("EEG", [other, OURS], earlier=None)
    with pytest.raises(DeviceError):
        choose_stream("EEG", [other], earlier=OURS)
    assert choose_stream("EEG", [other, OURS], earlier=OURS) == OURS


@pytest.mark.parametrize("wanted", ["EEG", "Muse", "Muse00:55"])
def test_a_devices_other_streams_neither_hide_its_eeg_nor_replace_it(wanted):
    eeg, *others = (
        Advertised("Muse", kind, "Muse00:55", "bedside") for kind in ("EEG", "ACC", "GYRO", "PPG")
    )
    assert choose_stream(wanted, [*others, eeg], earlier=None) == eeg
    assert choose_stream(wanted, [*others, eeg], earlier=eeg) == eeg
    with pytest.raises(DeviceError, match="has gone"):
        choose_stream(wanted, others[:1], earlier=eeg)


@pytest.mark.parametrize("earlier", [None, OURS])
def test_two_amplifiers_that_are_named_alike_are_not_taken_for_one(earlier):
    with pytest.raises(InputError, match="2 LSL streams"):
        choose_stream("Amp", [OURS, replace(OURS, uid="another")], earlier=earlier)


def test_a_restarted_script_with_no_source_id_of_its_own_is_found_again():
    before, after = (replace(OURS, source_id=each) for each in ("-4871963020557113409", "903117455802196331"))
    assert choose_stream("Amp", [after], earlier=before) == after


def test_an_amplifier_that_is_faster_than_it_states_is_not_taken_for_an_emulator():
    gaps = GapEstimator(rate_advice="Give --rate.")
    items = gaps.feed([StreamInfo("lsl", 250, ("C3",))], 0)
    for poll in range(100):
        items += gaps.feed([Samples(np.zeros((1, 50)))], poll / 10)
    assert [item.name for item in items if isinstance(item, Notice)] == ["wrong_rate"]


def test_the_extra_is_named():
    with pytest.raises(InputError, match=r"\[lsl\]"):
        open_lsl("EEG")


@pytest.mark.parametrize(
    ("options", "told"), [({"device": "muse"}, "--device does not apply"), ({"uv_per_count": 0}, "is 0")]
)
def test_wrong_arguments_are_refused_even_when_waiting(options, told):
    with pytest.raises(InputError, match=told):
        open_board(lsl="EEG", wait=True, **options)
