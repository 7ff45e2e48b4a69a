"""Electrode impedance on a Cyton, from the voltage that its 6 nA test current produces."""

from collections.abc import Sequence
from contextlib import closing, suppress

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.board import DEFAULT_BAUD, name_channels
from firmware_bridge.boards.base import place_electrodes
from firmware_bridge.boards.cyton import CytonConsole
from firmware_bridge.errors import DeviceError
from firmware_bridge.protocols.cyton import FULL_SCALE_COUNTS, PACKET_RATE_HZ, UV_PER_COUNT, CytonDecoder
from firmware_bridge.stream import Samples
from firmware_bridge.transports.link import ByteLink, InterruptibleClock
from firmware_bridge.transports.serial_port import SerialLink

_CHANNELS = b"12345678QWERTYUI"
_CURRENT_UA = 0.006
_TONE_HZ = PACKET_RATE_HZ / 8  # The ADC's own clock makes the tone, so clock drift cannot shift it.
_SERIES_OHM = 2200
_SETTLE_S = 0.2
_MEASURE_S = 1.0
_MOST_POLLS = 60


def measure_impedance(port: str, *, electrodes: Sequence[str] | None = None) -> dict[str, float | None]:
    """Ohms for each channel in turn, or None where it is railed, as with a lead off.

    Takes about 1.5 s a channel and needs the port to itself. The test current is off afterwards.
    """
    with closing(SerialLink(port, InterruptibleClock(), baud=DEFAULT_BAUD)) as link:
        console = CytonConsole(link)
        info = place_electrodes(console.reset().info, name_channels(electrodes))
        ohms = {}
        for channel, label in enumerate(info.labels):
            switch = b"z%c0%%dZ" % _CHANNELS[channel]
            try:
                if b"success" not in console.ask(switch % 1):
                    raise DeviceError("The board does not confirm its impedance test. Update its firmware.")
                link.send(b"b")
                uv = _record(link, CytonDecoder(daisy=len(info.labels) == 16))[channel]
            finally:
                with suppress(DeviceError):
                    console.stop()
                    console.ask(switch % 0)
            ohms[label] = impedance_ohm(uv, info.rate_hz)
        return ohms


def _record(link: ByteLink, decoder: CytonDecoder) -> NDArray[np.float64]:
    """Record a stretch with no lost samples, since a gap would break the tone's phase."""
    settle, wanted = (round(duration_s * decoder.info.rate_hz) for duration_s in (_SETTLE_S, _MEASURE_S))
    uv = np.zeros((len(decoder.info.labels), 0))
    for _ in range(_MOST_POLLS):
        for item in decoder.feed(link.receive(0.1)):
            if isinstance(item, Samples):
                uv = item.uv if item.lost_before else np.concatenate((uv, item.uv), axis=1)
                if uv.shape[1] >= settle + wanted:
                    return uv[:, settle : settle + wanted]
    raise DeviceError("Too few samples came to measure impedance. Bring the Cyton closer to its dongle.")


def impedance_ohm(uv: NDArray[np.float64], rate_hz: float) -> float | None:
    """Measure only at the test tone's frequency, so that EEG, drift and mains hum do not count."""
    if np.abs(uv).max() >= 0.999 * FULL_SCALE_COUNTS * UV_PER_COUNT:
        return None
    window = np.hanning(len(uv))
    tone = np.exp(-2j * np.pi * _TONE_HZ / rate_hz * np.arange(len(uv)))
    amplitude_uv = 2 * abs(np.sum((uv - uv.mean()) * window * tone)) / window.sum()
    if rate_hz < PACKET_RATE_HZ:  # With a Daisy, averaging two conversions has attenuated the tone.
        amplitude_uv /= np.cos(np.pi * _TONE_HZ / PACKET_RATE_HZ)
    return max(0.0, float(amplitude_uv) / _CURRENT_UA - _SERIES_OHM)
