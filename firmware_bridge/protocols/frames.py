"""Binary frames for home-made boards. docs/reference/home-made-boards.md specifies them.

The envelope is the same in every version: sync, version, type, payload length, payload, CRC-32.
"""

import math
import struct
import zlib
from enum import IntEnum
from typing import Any

import numpy as np

from firmware_bridge.protocols.base import BatteryWatch, BlockBuilder, placeholder_labels
from firmware_bridge.stream import LinkDown, Notice, StreamInfo, StreamItem

SYNC = b"\xee\x6b"
VERSION = 1
MAX_PAYLOAD_BYTES = 1024
MAX_CHANNELS = 64
HEADER = struct.Struct("<2sBBH")
DESCRIPTION = struct.Struct("<BBffii")
"""Channels, bytes a value, rate in Hz, µV a count, lowest count, highest count. The labels follow."""
SAMPLES = struct.Struct("<BBI")
"""Channels, bytes a value, and the first sample's number. The values follow."""

_CRC_BYTES = 4
_LONGEST_LOSS_S = 600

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


class FrameType(IntEnum):
    DESCRIPTION = 1
    SAMPLES = 2
    ACCELERATION = 3
    EVENTS = 4
    BATTERY = 5


def encode_frame(kind: int, payload: bytes, *, version: int = VERSION) -> bytes:
    frame = HEADER.pack(SYNC, version, kind, len(payload)) + payload
    return frame + zlib.crc32(frame).to_bytes(_CRC_BYTES, "little")


class FrameDecoder:
    """Gives a `StreamInfo` for the first description and for each changed one, and no samples before it."""

    wrap_samples = 2**32

    def __init__(self) -> None:
        self.problem: str | None = None
        """Why the frames cannot be used although their CRC is right, or None."""
        self._unread = b""
        self._blocks = BlockBuilder()
        self._events, self._battery = BoardEvents(), BatteryWatch("The board")
        self._description = b""
        self._rate_hz = self._uv_per_count = 0.0
        self._next_sample: int | None = None

    def feed(self, data: bytes) -> list[StreamItem]:
        data = self._unread + data
        position = 0
        while (start := data.find(SYNC, position)) >= 0 and len(data) - start >= HEADER.size:
            _, version, kind, length = HEADER.unpack_from(data, start)
            end = start + HEADER.size + length
            if length <= MAX_PAYLOAD_BYTES and len(data) < end + _CRC_BYTES:
                break
            crc = int.from_bytes(data[end : end + _CRC_BYTES], "little")
            if length <= MAX_PAYLOAD_BYTES and zlib.crc32(data[start:end]) == crc:
                self._decode(version, kind, data[start + HEADER.size : end])
                position = end + _CRC_BYTES
            else:
                position = start + 1
        # The last byte may be the first half of the sync word.
        self._unread = data[start:] if start >= 0 else data[max(position, len(data) - 1) :]
        return self._blocks.take()

    def _decode(self, version: int, kind: int, payload: bytes) -> None:
        if version != VERSION:
            self.problem = (
                f"The board sends frames of version {version}, and this release reads version {VERSION}. "
                "Upgrade eeg-edge, or build the firmware with this release's header."
            )
        elif kind == FrameType.DESCRIPTION and (payload != self._description or not payload):
            self._describe(payload)
        elif kind == FrameType.SAMPLES and self._description and payload[:2] == self._description[:2]:
            self._add_samples(payload)
        elif kind == FrameType.ACCELERATION and len(payload) == 6:
            self._blocks.acceleration_g = np.frombuffer(payload, "<i2") / 1000
        elif kind == FrameType.EVENTS and self._description:
            for change in self._events.feed(payload):
                self._blocks.add_item(change)
        elif kind == FrameType.BATTERY and self._description and len(payload) == 1 and payload[0] <= 100:
            for notice in self._battery.feed(payload[0]):
                self._blocks.add_item(notice)

    def _describe(self, payload: bytes) -> None:
        self._description, self._next_sample = b"", None
        fields = DESCRIPTION.unpack_from(payload.ljust(DESCRIPTION.size, b"\0"))
        channels, value_bytes, rate_hz, uv_per_count, lowest, highest = fields
        text = payload[DESCRIPTION.size :].decode("ascii", "replace")
        labels = tuple(part.strip() for part in text.split(",")) if text else placeholder_labels(channels)
        rules = {
            f"1 to {MAX_CHANNELS} channels": 1 <= channels <= MAX_CHANNELS,
            "2 to 4 bytes a value": 2 <= value_bytes <= 4,
            "a rate of 1 to 100,000 Hz": 1 <= rate_hz <= 100_000,
            "a finite scale other than 0": math.isfinite(uv_per_count) and uv_per_count != 0,
            "one printable label for each channel, or none": len(labels) == channels and text.isprintable(),
        }
        if broken := [rule for rule, met in rules.items() if not met]:
            self.problem = f"The board's description must have {broken[0]}. Correct it in the firmware."
            return
        self.problem = None
        self._description, self._rate_hz, self._uv_per_count = payload, rate_hz, uv_per_count
        low_uv, high_uv = sorted((lowest * uv_per_count, highest * uv_per_count))
        rails_uv = ((low_uv, high_uv),) * channels if lowest < highest else None
        # Six digits undo the rounding to 32 bits, so that 199.9 Hz is not 199.899994.
        self._blocks.add_item(StreamInfo("frames", float(f"{rate_hz:.6g}"), labels, rails_uv))

    def _add_samples(self, payload: bytes) -> None:
        channels, value_bytes = payload[:2]
        count, spare = divmod(len(payload) - SAMPLES.size, channels * value_bytes)
        if count < 1 or spare:
            return
        first = SAMPLES.unpack_from(payload)[2]
        missing = 0 if self._next_sample is None else (first - self._next_sample) % self.wrap_samples
        if missing == self.wrap_samples - count:
            return  # the same frame again
        if missing > _LONGEST_LOSS_S * self._rate_hz:
            self._blocks.add_item(LinkDown("The board restarted. Check its battery."))
        else:
            self._blocks.lose(missing)
        self._next_sample = first + count
        # Each value is viewed as the top of a 32-bit one, so a shift extends its sign.
        spare_bytes = 4 - value_bytes
        strides = (value_bytes, channels * value_bytes)
        words = np.ndarray((channels, count), "<i4", payload, SAMPLES.size - spare_bytes, strides)
        self._blocks.add((words >> 8 * spare_bytes) * self._uv_per_count)


class BoardEvents:
    """Turns the events of a board's own detector into a `Notice` for every change.

    Each frame lists all open conditions, so a lost or repeated frame does no harm. The first frame gives a
    notice for every kind, open or not.
    """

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
        # After a lost link, a restart or a lost signal, nobody saw the alarm end.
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
