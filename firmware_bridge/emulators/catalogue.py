"""The emulators, gathered from the table of boards."""

from collections.abc import Sequence

from firmware_bridge.boards import BOARDS
from firmware_bridge.boards.emulation import Firmware
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo

EMULATORS = {name: emulator for board in BOARDS.values() for name, emulator in board.emulators.items()}
ON_SERIAL = tuple(name for name, emulator in EMULATORS.items() if emulator.peripheral is None)
ON_BLE = tuple(name for name in EMULATORS if name not in ON_SERIAL)
EMULATED = ON_SERIAL + ON_BLE


def make_firmware(
    device: str, *, rate_hz: float | None = None, labels: Sequence[str] | None = None, seed: int = 0
) -> Firmware:
    if device not in EMULATED:
        raise InputError(f"There is no emulator for {device!r}. Choose from {', '.join(EMULATED)}.")
    emulator = EMULATORS[device]
    if emulator.takes_layout:
        return emulator.make_firmware(rate_hz=rate_hz, labels=labels, seed=seed)
    if rate_hz is not None or labels is not None:
        raise InputError(f"A {device} has a fixed rate and channels. Only a home-made board takes others.")
    return emulator.make_firmware(seed=seed)


def layout(device: str, *, rate_hz: float | None = None, labels: Sequence[str] | None = None) -> StreamInfo:
    """The rate and the channels that an emulator's signal must have."""
    return make_firmware(device, rate_hz=rate_hz, labels=labels).info
