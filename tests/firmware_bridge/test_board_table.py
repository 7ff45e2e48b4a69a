import pytest

from firmware_bridge.board import identify_ble_board
from firmware_bridge.boards import BOARDS, make_firmware
from firmware_bridge.emulators import EMULATORS
from firmware_bridge.errors import InputError
from firmware_bridge.transports.link import UART_FROM_BOARD


@pytest.mark.parametrize("device", BOARDS)
def test_each_board_has_an_emulator_for_each_of_its_links(device):
    board = BOARDS[device]
    assert {make_firmware(name).info.device for name in board.emulators} == {device}
    peripherals = [emulator.peripheral for emulator in board.emulators.values()]
    assert (None in peripherals, any(peripherals)) == (bool(board.start_serial), bool(board.ble))
    for peripheral in filter(None, peripherals):
        assert identify_ble_board(peripheral.name, peripheral.characteristics, device=device) is board.ble


def test_no_two_boards_name_an_emulator_alike():
    assert len(EMULATORS) == sum(len(board.emulators) for board in BOARDS.values())


def test_a_nordic_uart_board_sends_frames_unless_the_user_says_text():
    assert identify_ble_board("Mine", [UART_FROM_BOARD], device=None) is BOARDS["frames"].ble


def test_an_unknown_ble_device_is_refused_with_the_kinds_that_are_known():
    with pytest.raises(InputError, match="Kettle is not a Ganglion, a Muse or a Nordic UART board"):
        identify_ble_board("Kettle", [], device=None)
