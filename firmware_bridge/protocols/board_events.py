"""What a board's own detector has raised, from the frames that list its open conditions.

Each frame lists all of them, so one that is lost or repeated does no harm.
"""

import struct
from typing import Any

from firmware_bridge.stream import Notice

TIME = struct.Struct("<I")
"""The detector's time, in tenths of a second."""
CONDITION = struct.Struct("<BBI")
"""The kind, the priority from 1 to 3, and the onset on that clock."""

KINDS = {
    1: "seizure",
    2: "prolonged_seizure",
    3: "signal_lost",
    4: "signal_intermittent",
    5: "sample_loss",
    6: "bad_electrode",
    7: "implausible_amplitude",
    8: "settling",
}
_ALARMS = {
    "seizure": "The board's own detector reports a possible seizure. Go to the wearer.",
    "prolonged_seizure": "The board's own detector reports that the seizure goes on. Go to the wearer.",
}


class BoardEvents:
    """Turns each list into a `Notice` for every change. The first gives one for every kind, open or not."""

    def __init__(self) -> None:
        self._onsets_ds: dict[str, int] | None = None
        self._now_ds = 0

    def feed(self, payload: bytes) -> list[Notice]:
        if len(payload) < TIME.size or (len(payload) - TIME.size) % CONDITION.size:
            return []
        (now_ds,), listed = TIME.unpack_from(payload), CONDITION.iter_unpack(payload[TIME.size :])
        onsets_ds = {KINDS[kind]: onset_ds for kind, _, onset_ds in listed if kind in KINDS}
        before, restarted = self._onsets_ds, now_ds < self._now_ds
        self._onsets_ds, self._now_ds = onsets_ds, now_ds
        # A detector that was out of touch, restarted or blind did not see an alarm end.
        unseen = before is None or restarted or "signal_lost" in onsets_ds
        ended = [
            name
            for name in reversed(KINDS.values())
            if (
                name not in onsets_ds
                if before is None
                else before.get(name) not in (None, onsets_ds.get(name))
            )
        ]
        started = [name for name in onsets_ds if (before or {}).get(name) != onsets_ds[name]]
        return [
            *(_notice(name, now_ds, None, unresolved=unseen and name in _ALARMS) for name in ended),
            *(_notice(name, now_ds, onsets_ds[name]) for name in started),
        ]


def _notice(name: str, now_ds: int, onset_ds: int | None, *, unresolved: bool = False) -> Notice:
    """A start if there is an onset, and else an end."""
    extra: dict[str, Any] = {"board_t": now_ds / 10} | ({} if name in _ALARMS else {"subject": name})
    if onset_ds is not None:
        extra["board_onset"] = onset_ds / 10
        detail = _ALARMS.get(name, f"The board's own detector reports {name}.")
    elif unresolved:
        extra["unresolved"] = True
        detail = "The board's own detector lost sight of it. This may still be going on."
    else:
        detail = f"The board's own detector no longer reports {name}."
    kind = f"board_{name}" if name in _ALARMS else "board_status"
    return Notice(kind, detail, active=onset_ds is not None, extra=extra)
