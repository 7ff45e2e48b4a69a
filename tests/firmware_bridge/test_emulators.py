import numpy as np
import pytest

from firmware_bridge.emulators import (
    FAULT_HELP,
    FaultKind,
    InjectedFault,
    emulate,
    is_emulated,
    layout,
    parse_fault,
    rehearse,
)
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples
from tests.firmware_bridge.support import losses, signal, timeline

UV = signal("cyton", 6)


def host_items(*faults, blocks=None):
    blocks = blocks or [Samples(UV)]
    return [item for _, items in rehearse("cyton", blocks, faults=map(parse_fault, faults)) for item in items]


def test_a_fault_reads_back_as_it_is_written():
    assert parse_fault("rail@10+30:3") == InjectedFault(FaultKind.RAIL, 10, 30, 3)
    assert str(parse_fault("drop@86399.5+1.024")) == "drop@86399.5+1.024"
    assert all(kind in FAULT_HELP for kind in FaultKind)


@pytest.mark.parametrize(
    "text", ["", "stall", "melt@1", "drop@1+0", "drop@1:3", "rail@1:0", "rail@1:9", "clock@1:0"]
)
def test_a_wrong_fault_is_refused(text):
    with pytest.raises(InputError):
        host_items(text)


def test_the_emulator_has_a_real_boards_offsets():
    offsets_uv = np.abs((timeline(host_items()) - UV).mean(axis=1))
    assert 5_000 < offsets_uv.min() < offsets_uv.max() < 100_000


def test_lead_faults_touch_only_their_channel_and_their_time():
    clean, faulty = (
        timeline(host_items()),
        timeline(host_items("rail@1+1:1", "flat@2+1:2", "mains@3+1:3", "gain@5+1:10")),
    )
    assert set(faulty[0, 250:500]) == {layout("cyton").rails_uv[0][1]}
    assert np.ptp(faulty[1, 500:750]) == 0
    assert np.abs(np.fft.rfft(faulty[2, 750:1000] - clean[2, 750:1000])).argmax() == 50
    np.testing.assert_allclose(faulty[:, 1250:].std(axis=1), 10 * clean[:, 1250:].std(axis=1), rtol=1e-3)
    for channel, second in ((0, 1), (1, 2), (2, 3), (slice(None), 5)):
        faulty[channel, 250 * second : 250 * (second + 1)] = clean[channel, 250 * second : 250 * (second + 1)]
    np.testing.assert_array_equal(faulty, clean)


def test_garbage_loses_nothing_and_corruption_loses_single_packets():
    np.testing.assert_array_equal(timeline(host_items("garbage@1+3")), timeline(host_items()))
    assert set(losses(host_items("corrupt@1+3"))) in ({1}, {1, 2})


def test_a_gap_in_the_signal_is_played_as_a_loss():
    assert losses(host_items(blocks=[Samples(UV), Samples(UV, lost_before=40)])) == [40]


def test_an_existing_file_is_never_replaced_by_the_port(tmp_path):
    (tmp_path / "notes").write_text("keep")
    with pytest.raises(InputError, match="another path"), emulate("cyton", [], port=tmp_path / "notes"):
        pass
    assert (tmp_path / "notes").read_text() == "keep"


def test_a_signal_of_the_wrong_shape_is_refused():
    with pytest.raises(InputError, match="8 channels"):
        host_items(blocks=[Samples(UV[:3])])


def test_only_a_running_emulator_is_taken_for_one(tmp_path):
    port = str(tmp_path / "board")
    (tmp_path / "board.emulated").touch()  # as a killed emulator leaves it
    assert not is_emulated(port=port)
    with emulate("cyton", [], port=port):
        with pytest.raises(InputError), emulate("cyton", [], port=port):
            pass
        assert is_emulated(port=port)
    assert not is_emulated(port=port)
    assert not list(tmp_path.iterdir())


def test_an_emulator_is_known_on_its_own_bluetooth_bus(program, monkeypatch):
    program("dbus-daemon")
    with emulate("muse", []) as board:
        assert not is_emulated(ble="Muse")
        monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", board.environment["DBUS_SYSTEM_BUS_ADDRESS"])
        assert is_emulated(ble="Muse")
