"""Opens the live source that `[board]` names."""

from typing import Any

from edge.live.lsl import open_lsl
from firmware_bridge.board import open_board
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Source

_NOT_FOR_LSL = ("port", "ble", "device", "baud")


def open_live_source(*, lsl: str | None = None, **options: Any) -> Source:
    """A Lab Streaming Layer stream if `lsl` names one. Otherwise `options` go to `open_board`."""
    if not lsl:
        return open_board(**options)
    for key in _NOT_FOR_LSL:
        if options.pop(key, None) is not None:
            raise InputError(f"--{key} does not apply to --lsl. Leave it out.")
    return open_lsl(lsl, **options)
