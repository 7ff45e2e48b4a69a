"""`open_lsl`. The source itself is in `firmware_bridge.lsl`, beside the boards."""

from collections.abc import Sequence

from firmware_bridge.board import open_board
from firmware_bridge.stream import Source


def open_lsl(
    name_or_type: str,
    *,
    electrodes: Sequence[str] | None = None,
    rate_hz: float | None = None,
    uv_per_count: float | None = None,
    wait: bool = False,
) -> Source:
    """`open_board` for the Lab Streaming Layer stream that has this name, source ID or type."""
    return open_board(
        lsl=name_or_type, electrodes=electrodes, rate_hz=rate_hz, uv_per_count=uv_per_count, wait=wait
    )
