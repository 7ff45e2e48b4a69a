"""The machine's own speaker, through ALSA's aplay."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

from edge.alerts.outputs.base import (
    AlarmControls,
    MonitorState,
    Output,
    OutputError,
    OutputFactory,
    OutputFlag,
    OutputSettings,
    describe_error,
)
from edge.alerts.rules.state import AlarmSummary, Message
from edge.support.host import Host, Worker
from edge.support.settings import NonBlankText
from edge.support.text import printable
from firmware_bridge.errors import InputError

RATE_HZ = 48_000
CHECK_EVERY_S = 60.0
RETRY_S = 2.0
STUCK_AFTER_S = 5.0
"""How much longer than its sound the player may take."""
_LEAD_IN_S = 0.3
"""Silence first, since a USB or HDMI speaker drops what it gets while it wakes."""
_RAMP_S = 0.01
_CURE = "Check the speaker, the audio group, and speaker_device against `aplay -L`."


@dataclass(frozen=True)
class Tone:
    notes: Sequence[tuple[float, float, float]]
    """Each note's pitch in Hz, its seconds, and the seconds of silence after it."""
    harmonics: Sequence[int]
    level: float
    """Its peak, as a share of full scale."""
    every_s: float

    @cached_property
    def pcm(self) -> bytes:
        """One burst, as 16-bit samples."""
        import numpy as np  # Here, so that --help does not wait for it.

        parts = [np.zeros(round(_LEAD_IN_S * RATE_HZ))]
        for pitch_hz, note_s, rest_s in self.notes:
            t = np.arange(round(note_s * RATE_HZ)) / RATE_HZ
            wave = np.sum([np.sin(2 * np.pi * pitch_hz * k * t) / k for k in self.harmonics], axis=0)
            ramps = np.minimum(1, np.minimum(t, note_s - t) / _RAMP_S)
            parts += [wave / np.abs(wave).max() * ramps, np.zeros(round(rest_s * RATE_HZ))]
        return (np.concatenate(parts) * self.level * 32767).astype("<i2").tobytes()


TONES = {
    # Three pulses and two, harsh and without a break. A 520 Hz square wave is what wakes sleepers in a fire.
    AlarmSummary.ALARM: Tone(
        [(520, 0.2, rest_s) for rest_s in (0.1, 0.1, 0.3, 0.1, 0.2)], (1, 3, 5, 7), 0.95, 2.0
    ),
    # Two soft, falling notes, as seldom as the buzzer's chirp.
    AlarmSummary.WARNING: Tone([(880, 0.35, 0.05), (660, 0.5, 0.1)], (1,), 0.4, 30.0),
}


class Speaker(Output):
    sounds = True

    def __init__(self, name: str, host: Host, *, device: str) -> None:
        super().__init__(name, host)
        player = host.find_program("aplay")
        if player is None:
            raise InputError("The speaker needs the program aplay. Run: sudo apt install alsa-utils")
        self._command = [player, "-q", f"--device={device}", "-traw", "-fS16_LE", "-c1", f"-r{RATE_HZ}"]
        self._wanted: Tone | None = None
        self._played: Tone | None = None
        self._due_s = -math.inf
        self._failures = 0
        self._cause = ""
        self._closed = False
        self._worker: Worker | None = None

    @property
    def fault(self) -> str | None:
        return self._cause if self._failures >= 2 else None

    def start(self, controls: AlarmControls) -> None:
        self._worker = self._host.start_worker(self.name, self._step)

    def show(self, monitor_state: MonitorState) -> None:
        wanted = TONES.get(monitor_state.alarm.summary)
        if wanted is not self._wanted and self._worker:
            self._wanted = wanted
            self._worker.wake()

    def test(self, message: Message) -> str:
        self._play(TONES[AlarmSummary.WARNING].pcm + TONES[AlarmSummary.ALARM].pcm, lambda: self._closed)
        return "The warning tone played, then the alarm. Check that both are heard from the carer's bed."

    def close(self) -> None:
        self._closed = True
        if self._worker:
            self._worker.stop(1.0)

    def _step(self) -> float:
        """Play one burst. With no tone wanted, only open the device, to find a fault before an alarm does."""
        tone, began_s = self._wanted, self._host.monotonic_s()
        if tone is not self._played or began_s >= self._due_s:
            self._played = tone
            try:
                self._play(tone.pcm if tone else b"", lambda: self._wanted is not tone or self._closed)
            except _InterruptedError:
                self._due_s = began_s
            except Exception as error:
                self._cause, self._due_s = describe_error(error), self._host.monotonic_s() + RETRY_S
                self._failures += 1
            else:
                self._failures, self._due_s = 0, began_s + (tone.every_s if tone else CHECK_EVERY_S)
        return max(0.0, self._due_s - self._host.monotonic_s()) if self._wanted is self._played else 0.0

    def _play(self, pcm: bytes, is_interrupted: Callable[[], bool]) -> None:
        player = self._host.start_program(self._command, pcm, keep_errors=True)
        limit_s = len(pcm) / 2 / RATE_HZ + STUCK_AFTER_S
        self._host.wait_until(lambda: player.status is not None or is_interrupted(), limit_s)
        if player.status is None:
            player.kill()
            self._host.wait_until(lambda: player.status is not None, 1.0)  # It must release the device.
            if is_interrupted():
                raise _InterruptedError
            raise OutputError(f"The sound device is stuck or busy. {_CURE}")
        if player.status:
            lines = player.errors.decode(errors="replace").splitlines() or ["aplay failed"]
            raise OutputError(f"It cannot play ({printable(lines[-1])}). {_CURE}")


class _InterruptedError(Exception):
    """The tone is no longer wanted. That says nothing of whether the speaker works."""


_FLAG = OutputFlag("Sound alarms and warnings on this machine's speaker.", value_type=bool)


@dataclass(frozen=True, kw_only=True)
class SpeakerSettings(OutputSettings):
    speaker: bool = field(default=False, metadata={"flag": _FLAG})
    speaker_device: NonBlankText = "default"
    """An ALSA name, as `aplay -L` lists them."""

    @property
    def can_wake(self) -> bool:
        return self.speaker

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        if self.speaker:
            yield "speaker", partial(Speaker, device=self.speaker_device)
