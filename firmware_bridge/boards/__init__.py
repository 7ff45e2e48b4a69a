"""The table of boards. To add one, write a file here that defines a `Board`, and list it in `BOARDS`.

A board's file holds its session (handshake, polling and stopping), its emulated firmware and its `Board`.
Commands, discovery, reconnection and the emulators take all that they need from this table.
"""

from collections.abc import Sequence

from firmware_bridge.boards import cyton, ganglion, home_made, muse
from firmware_bridge.boards.base import Firmware
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo

# A BLE device that fits several boards is taken for the first of them, unless --device says otherwise.
BOARDS = {
    "cyton": cyton.BOARD,
    "cyton-daisy": cyton.DAISY_BOARD,
    "ganglion": ganglion.BOARD,
    "muse": muse.BOARD,
    "frames": home_made.FRAMES_BOARD,
    "text": home_made.TEXT_BOARD,
}
"""By the name that `--device` takes, which is also the `device` of the board's `StreamInfo`."""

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
