"""Judges each electrode's contact from some seconds of raw signal."""

from statistics import mode

import numpy as np
from numpy.typing import NDArray

from edge.detection import Settings
from edge.doctor import Check, CheckVerdict
from edge.signal.filters import MAINS_HZ
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import Filters
from edge.signal.quality import Fault
from firmware_bridge.stream import Samples, StreamInfo

# Rules of thumb for a warning, well below the limits at which the monitor stops using an electrode.
_HUM_UV = 50.0
_NOISE_UV = 100.0
_SHARE_OF_RANGE = 0.75
_IMPEDANCE_KOHM = 200.0
_MAINS_WIDTH_HZ = 3.0
_EEG_BAND_HZ = (2.0, 40.0)
_CURE = "Part the hair, add paste, and check the lead and its plug."
_CURES = {
    "looped": "Restart the board.",
    "alike": "Check the reference, and that the board is worn.",
    "quiet": "Check the gain, and that the board is worn.",
    "hum_only": "It may be floating: check its contact, and that the board is worn.",
}
_LATEST_S = 3
_QUIET_S = 8


def latest_faults(info: StreamInfo, uv: NDArray[np.float64], settings: Settings) -> dict[int, str]:
    """By channel, the faults with which a capture ends. The monitor names no electrode when all fail.

    Nobody is suppressed at bedtime, so quiet signal is a fault here sooner than in the monitor.
    """
    if not (pairs := Wiring(info.labels).pairs()) or uv.shape[1] < _LATEST_S * info.rate_hz:
        return {}
    path = SignalPath(info, pairs, Filters(), settings.quality)
    list(path.follow([Samples(uv)]))
    end, montage = path.faults.count, path.montage
    recent = (max(0, end - _QUIET_S), end)
    members, good = montage.weights.T != 0, path.good.read(*recent).all(axis=1)
    quiet = (members @ good) & ~(members @ path.ordinary.read(*recent).any(axis=1)) & (end >= _QUIET_S)
    latest = map(mode, path.faults.read(max(0, end - _LATEST_S), end).tolist())
    return {
        channel: Fault(fault or Fault.QUIET).name.lower()
        for channel, fault, is_quiet in zip(montage.channels, latest, quiet, strict=False)
        if fault or is_quiet
    }


def check_electrode(
    name: str,
    uv: NDArray[np.float64],
    *,
    rate_hz: float,
    rails_uv: tuple[float, float] | None,
    settings: Settings,
    impedance_ohm: float | None = None,
    fault: str | None = None,
) -> Check:
    """`fault` is the fault that the monitor reported for this electrode, if any."""
    title, size = f"electrode {name}", round(rate_hz)
    uv = uv[np.isfinite(uv)]
    if len(uv) < size:
        return Check(
            title, CheckVerdict.FAILED, "It sent no values. Bring the board nearer.", {"electrode": name}
        )
    seconds = uv[: len(uv) // size * size].reshape(-1, size)
    offset_uv = float(np.median(uv))
    hum_uv = max(_rms_uv(seconds, hz - _MAINS_WIDTH_HZ, hz + _MAINS_WIDTH_HZ) for hz in MAINS_HZ)
    noise_uv = _rms_uv(seconds, *_EEG_BAND_HZ)
    kohm = None if impedance_ohm is None else round(impedance_ohm / 1000, 1)
    share_of_range = abs(2 * offset_uv - sum(rails_uv)) / abs(rails_uv[1] - rails_uv[0]) if rails_uv else 0.0
    if share_of_range > 0.99:
        fault = "railed"
    elif np.median(seconds.std(axis=1)) < settings.flat_uv:
        fault = "flat"
    concerns = {
        "near its rail": share_of_range > _SHARE_OF_RANGE,
        "much mains hum": hum_uv > _HUM_UV,
        "noisy": noise_uv > _NOISE_UV,
        "high impedance": (kohm or 0) > _IMPEDANCE_KOHM,
    }
    detail = f"offset {offset_uv / 1000:.1f} mV, mains {hum_uv:.1f} µV, noise {noise_uv:.1f} µV"
    detail += "." if kohm is None else f", impedance {kohm:.0f} kΩ."
    verdict = (
        CheckVerdict.FAILED if fault else CheckVerdict.WARNING if any(concerns.values()) else CheckVerdict.OK
    )
    if verdict is not CheckVerdict.OK:
        found = (
            f"unusable ({fault.replace('_', ' ')})"
            if fault
            else ", ".join(concern for concern in concerns if concerns[concern])
        )
        detail += f" {found.capitalize()}. {_CURES.get(fault or '', _CURE)}"
    values = {"offset_uv": round(offset_uv), "mains_uv": round(hum_uv, 1), "noise_uv": round(noise_uv, 1)}
    return Check(
        title, verdict, detail, {"electrode": name, **values, "impedance_kohm": kohm, "fault": fault}
    )


def _rms_uv(seconds: NDArray[np.float64], low_hz: float, high_hz: float) -> float:
    """The band's RMS in the median second, which ignores blinks and gaps. The FFT's bins are 1 Hz apart."""
    window = np.hanning(seconds.shape[1])
    power = np.abs(np.fft.rfft((seconds - seconds.mean(axis=1, keepdims=True)) * window)) ** 2
    band = power[:, round(low_hz) : round(high_hz) + 1].sum(axis=1)
    return float(np.sqrt(np.median(band) * 2 / (len(window) * np.sum(window**2))))
