"""Plays a signal through a board's emulated firmware, and injects faults. It does no I/O and reads no clock.

Playback begins at the first start command, and then never pauses for the link. From the start of a link fault
until the host restarts the stream, the signal goes on at real time and is lost, as a wearer's EEG would be.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.boards.base import Firmware, Packet
from firmware_bridge.emulators.faults import (
    DEFAULT_VALUES,
    LEAD_FAULTS,
    LINK_FAULTS,
    FaultKind,
    InjectedFault,
)
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples

AT_REST_G = np.array([[0.0], [0.28], [0.96]])
"""Gravity, on a head that is a little tilted."""

_JERK_G = (0.3, 0.25, 0.3)

_BOOT_S = 0.3
_LONGEST_STEP_S = 2.0
_DAMAGE_STEP_S = 0.1
_MAINS_HZ = 50
_COMMAND_BYTES = 4096


def jerks_g(cycles: NDArray[np.float64]) -> NDArray[np.float64]:
    """Made-up acceleration of shape (3, samples), without gravity: a sharp jerk and a return each cycle."""
    angle = 2 * np.pi * cycles
    return np.outer(_JERK_G, np.sin(angle) + 0.4 * np.sin(2 * angle))


class _BlockReader:
    """Reads a sequence of blocks in pieces of the caller's chosen size."""

    def __init__(self, blocks: Iterable[Samples], channels: int) -> None:
        self._blocks: Iterator[Samples] = iter(blocks)
        self._channels = channels
        self._block = Samples(np.zeros((channels, 0)))
        self._place = 0  # negative while in the gap before the block

    def take(self, most: int) -> tuple[Samples, bool] | None:
        """Up to `most` samples, and whether they are zeros in place of a gap. None at the end."""
        while self._place >= self._block.uv.shape[1]:
            block = next(self._blocks, None)
            if block is None:
                return None
            if block.uv.shape[0] != self._channels:
                raise InputError(
                    f"The board has {self._channels} channels, and the signal {block.uv.shape[0]}."
                )
            self._block, self._place = block, -block.lost_before
        start = self._place
        self._place = min(start + most, 0 if start < 0 else self._block.uv.shape[1])
        if start < 0:
            return Samples(np.zeros((self._channels, self._place - start))), True
        piece, acceleration_g = slice(start, self._place), self._block.acceleration_g
        uv = self._block.uv[:, piece]
        return Samples(
            np.where(np.isnan(uv), 0.0, uv), 0, None if acceleration_g is None else acceleration_g[:, piece]
        ), False


class SignalPlayer:
    def __init__(
        self,
        firmware: Firmware,
        blocks: Iterable[Samples],
        *,
        speed: float = 1.0,
        faults: Iterable[InjectedFault] = (),
        seed: int = 0,
    ) -> None:
        self.firmware = firmware
        self.commands = b""
        """The latest bytes that the board has received."""
        self.finished = False
        self.behind = False
        """Whether more samples are already due, so that `advance` should be called again at once."""
        self._rate_hz = firmware.info.rate_hz
        channels = len(firmware.info.labels)
        self._spans = [
            (
                round(fault.start_s * self._rate_hz),
                round((fault.start_s + fault.duration_s) * self._rate_hz),
                fault,
            )
            for fault in faults
        ]
        if not speed > 0:
            raise InputError(f"The speed is {speed:g}. Give a multiple of real time, above 0.")
        for *_, fault in self._spans:
            if fault.kind in LEAD_FAULTS and (fault.value or 0) > channels:
                raise InputError(f"The fault {fault} names no channel: this board has {channels}.")
        self._shakes = any(fault.kind == FaultKind.SHAKE for *_, fault in self._spans)
        if self._shakes and not firmware.has_accelerometer:
            raise InputError(
                "This board sends no acceleration. Shake a cyton, a muse or a frames board instead."
            )
        self._changes = sorted({place for start, end, _ in self._spans for place in (start, end)})
        self._reader = _BlockReader(blocks, channels)
        self._speed = speed
        self._rng = np.random.default_rng(seed)
        self._position = 0
        self._samples_due = 0.0
        self._now_s: float | None = None
        self._started = self._connected = False
        self._boot_at_s = math.inf
        self._withheld: list[Packet] = []
        self._next_burst = 0
        self._active: list[InjectedFault] = []
        self._kinds: set[FaultKind] = set()
        self._next_change: float = 0

    @property
    def position_s(self) -> float:
        return self._position / self._rate_hz

    def has_fault(self, *kinds: FaultKind) -> bool:
        return not self._kinds.isdisjoint(kinds)

    def connect(self, now_s: float) -> None:
        self._connected = True
        if self.firmware.streams_on_connect:
            self.firmware.streaming, self._boot_at_s = False, now_s + _BOOT_S

    def disconnect(self) -> None:
        self._connected, self._boot_at_s = False, math.inf

    def receive(self, data: bytes) -> list[Packet]:
        if self.has_fault(*LINK_FAULTS):
            return self.firmware.answer_when_off(data)
        self.commands = (self.commands + data)[-_COMMAND_BYTES:]
        return self.firmware.receive(data)

    def advance(self, now_s: float) -> list[Packet]:
        """The packets due by `now_s`. A caller that is not ready can wait: the player catches up later."""
        elapsed_s, self._now_s = 0.0 if self._now_s is None else now_s - self._now_s, now_s
        packets = []
        if now_s >= self._boot_at_s and not self.has_fault(*LINK_FAULTS):
            self._boot_at_s = math.inf
            packets += self.firmware.boot()
        self._started |= self.firmware.streaming
        if not self._started or self.finished:
            return packets
        if self._position >= self._next_change:
            packets += self._update_faults()
        delivering = self.firmware.streaming and self._connected and not self.has_fault(*LINK_FAULTS)
        speed = self._speed if delivering else 1.0
        if speed < self._speed:
            self._samples_due = (
                min(self._samples_due, 0.0) if self.behind and self._speed > 1 else self._samples_due
            )
        self._samples_due += max(elapsed_s, 1e-9) * speed * self._value(FaultKind.CLOCK) * self._rate_hz
        step_s = _DAMAGE_STEP_S if self.has_fault(FaultKind.GARBAGE, FaultKind.CORRUPT) else _LONGEST_STEP_S
        most = int(
            min(self._samples_due, math.ceil(step_s * self._rate_hz), self._next_change - self._position)
        )
        if most > 0:
            packets += self._play(most)
        self.behind = self._samples_due >= 1 and not self.finished
        if self.has_fault(FaultKind.BURST) and not self.finished and self.firmware.streaming:
            self._withheld += packets
            if self._position < self._next_burst:
                return []
            self._next_burst = self._position + round(self._value(FaultKind.BURST) * self._rate_hz)
            packets = []
        packets, self._withheld = self._withheld + packets, []
        return packets

    def _update_faults(self) -> list[Packet]:
        """Called where a fault starts or ends. Returns the boot banner if a restart has just ended."""
        was_off = self.has_fault(FaultKind.RESTART)
        self._active = [fault for start, end, fault in self._spans if start <= self._position < end]
        self._kinds = {fault.kind for fault in self._active}
        later = bisect_right(self._changes, self._position)
        self._next_change = self._changes[later] if later < len(self._changes) else math.inf
        if not was_off or self.has_fault(FaultKind.RESTART):
            return []
        self._boot_at_s = math.inf
        return self.firmware.boot()

    def _value(self, kind: FaultKind) -> float:
        return math.prod(fault.value or DEFAULT_VALUES[kind] for fault in self._active if fault.kind == kind)

    def _play(self, most: int) -> list[Packet]:
        taken = self._reader.take(most)
        if taken is None:
            self.finished = True
            heard = self.firmware.streaming and not self.has_fault(FaultKind.DROP, *LINK_FAULTS)
            return self.firmware.flush() if heard else []
        samples, missing = taken
        packets = []
        if self.firmware.streaming:
            packets = self.firmware.encode(self._apply_electrode_faults(samples.uv), self._shaken_g(samples))
        self._position += samples.uv.shape[1]
        self._samples_due -= samples.uv.shape[1]
        if missing or self.has_fault(FaultKind.DROP, *LINK_FAULTS):
            return []
        return self._damage(packets) if packets else []

    def _apply_electrode_faults(self, uv: NDArray[np.float64]) -> NDArray[np.float64]:
        if not self._active:
            return uv
        uv = uv * self._value(FaultKind.GAIN)
        for fault in self._active:
            if fault.kind not in LEAD_FAULTS:
                continue
            leads = slice(None) if fault.value is None else slice(int(fault.value) - 1, int(fault.value))
            if fault.kind == FaultKind.MAINS:
                rails_uv = self.firmware.info.rails_uv
                largest_uv = min(5000, 0.8 * rails_uv[0][1] if rails_uv else math.inf)
                t = (self._position + np.arange(uv.shape[1])) / self._rate_hz
                # No two loose leads pick up the same amount, so the hum does not cancel in a pair.
                shares = np.linspace(1, 0.5, len(uv))[leads]
                uv[leads] += largest_uv * np.outer(shares, np.sin(2 * np.pi * _MAINS_HZ * t))
            else:
                uv[leads] = 1e9 if fault.kind == FaultKind.RAIL else 0.0
        return uv

    def _shaken_g(self, samples: Samples) -> NDArray[np.float64] | None:
        if not self._shakes:
            return samples.acceleration_g
        t = (self._position + np.arange(samples.uv.shape[1])) / self._rate_hz
        moves_g = (
            np.repeat(AT_REST_G, len(t), axis=1) if samples.acceleration_g is None else samples.acceleration_g
        )
        for fault in self._active:
            if fault.kind == FaultKind.SHAKE:
                moves_g = moves_g + jerks_g((fault.value or DEFAULT_VALUES[fault.kind]) * (t - fault.start_s))
        return moves_g

    def _damage(self, packets: list[Packet]) -> list[Packet]:
        if self.has_fault(FaultKind.CORRUPT):
            which = int(self._rng.integers(len(packets)))
            where, data = packets[which]
            start = int(self._rng.integers(len(data)))
            packets[which] = (where, data[:start] + data[start + int(self._rng.integers(1, 20)) :])
        if self.has_fault(FaultKind.GARBAGE):
            packets.append((packets[-1][0], self._rng.bytes(int(self._rng.integers(21, 60)))))
        return packets
