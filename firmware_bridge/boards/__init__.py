"""The table of boards. To add one, write a file here that defines a `Board`, and list it in `BOARDS`.

A board's file holds its session (handshake, polling and stopping), its emulated firmware and its `Board`.
Commands, discovery, reconnection and the emulators take all that they need from this table.
"""

from firmware_bridge.boards import cyton, ganglion, home_made, muse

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
