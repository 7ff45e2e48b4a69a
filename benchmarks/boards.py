"""What two boards' sampling does to the 10 µV rule: python -m benchmarks.boards

Synthetic suppression, with interference added, goes through an emulated board and the monitor's signal path.
Each figure is the share of seconds that meet the rule. No real board is used.

\b
- A Ganglion with firmware 3 leaves out one sample in 201. The hum differs from lead to lead.
- A Daisy's channels are sampled 4 ms before the Cyton's. The interference is the same on every lead.
"""

from collections.abc import Iterable
from dataclasses import replace

import click
import numpy as np
from numpy.typing import NDArray

from edge.detection import Settings
from edge.detection.epochs import Baseline, EpochMeter
from edge.signal.background import Background, BackgroundRule
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import Filters
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.boards.cyton import CytonFirmware
from firmware_bridge.boards.ganglion import GanglionFirmware
from firmware_bridge.protocols import cyton, ganglion
from firmware_bridge.stream import Samples, StreamInfo, StreamItem

Uv = NDArray[np.float64]

GANGLION = replace(ganglion.INFO, labels=("F7", "P7", "F8", "P8"))
DAISY = cyton.cyton_info(daisy=True)
HUM_SHARES = np.array([[1.0], [0.3], [-0.5], [0.5]])
"""Each Ganglion lead's share of the hum. F7 and F8-P8 have all of it; no lead is marked as a poor contact."""
_DURATION_S = 64
_SETTLE_S = 4


def hum_uv(t: Uv, mains_hz: float, amplitude_uv: float, harmonic_share: float) -> Uv:
    """Hum whose frequency wanders by 0.01 Hz. The 2nd, 3rd and 5th harmonic each have `harmonic_share`."""
    phase = 2 * np.pi * (mains_hz * t + 0.03 * np.sin(t / 3))
    harmonics = sum(np.sin(number * phase + number) for number in (2, 3, 5))
    return np.asarray(amplitude_uv * (np.sin(phase) + harmonic_share * harmonics))


def heartbeat_uv(t: Uv, amplitude_uv: float) -> Uv:
    """QRS complexes of about 70 ms, 100 a minute, such as a reference on the ear picks up."""
    x = (t % 0.6 - 0.3) / 0.012
    return np.asarray(amplitude_uv * (1 - x**2 / 2) * np.exp(-(x**2) / 2))


def through_ganglion(uv: Uv, *, version: int = 3) -> list[Samples]:
    board = GanglionFirmware(version=version, seed=0)
    decoder = ganglion.Ganglion3Decoder() if version == 3 else ganglion.Ganglion2Decoder()
    return _blocks(decoder.feed(data for _, data in board.receive(b"b") + board.encode(uv, None)))


def through_daisy(uv: Uv, *, align: bool = True) -> list[Samples]:
    """`uv` is at 250 Hz, the rate of the board's converters."""
    board, aligner = CytonFirmware(daisy=True, seed=0), cyton.DaisyAligner()
    packets = board.receive(b"b") + board.encode_conversions(uv, None)
    blocks = _blocks(cyton.CytonDecoder(daisy=True).feed(b"".join(data for _, data in packets)))
    return [aligner.align(block) for block in blocks] if align else blocks


def _blocks(items: Iterable[StreamItem]) -> list[Samples]:
    return [item for item in items if isinstance(item, Samples)]


def share_suppressed(info: StreamInfo, blocks: Iterable[Samples]) -> float:
    path = SignalPath(info, Wiring(info.labels).pairs(), Filters())
    list(path.follow(blocks))
    meter, background = EpochMeter(path, Settings()), Baseline.before(0, Background(path, BackgroundRule()))
    epochs = [meter.measure(second, background) for second in range(_SETTLE_S, path.good.count)]
    return float(np.mean([epoch is not None and epoch.meets_clinical_rule for epoch in epochs]))


def _suppression(info: StreamInfo, rate_hz: float) -> tuple[Uv, Uv]:
    uv = SyntheticEeg(script(("suppression", _DURATION_S)), electrodes=info.labels, rate_hz=rate_hz).read()
    return np.arange(uv.shape[1]) / rate_hz, uv


def _ganglion_shares(uv: Uv) -> list[float]:
    (predicted,) = through_ganglion(uv)
    unsent = np.arange(198, predicted.uv.shape[1], 201)  # The decoder drops the first two samples.
    lost = predicted.uv.copy()
    lost[:, unsent] = np.nan
    closed_up = np.delete(predicted.uv, unsent, axis=1)
    ways = (through_ganglion(uv, version=2), [Samples(closed_up)], [Samples(lost)], [predicted])
    return [share_suppressed(GANGLION, blocks) for blocks in ways]


def _daisy_shares(uv: Uv) -> list[float]:
    ways = ([Samples((uv[:, ::2] + uv[:, 1::2]) / 2)], through_daisy(uv, align=False), through_daisy(uv))
    return [share_suppressed(DAISY, blocks) for blocks in ways]


def _leak(t: Uv, frequency_hz: float, *, align: bool) -> float:
    """The share of a sine wave on every lead that is left in Fp1-F7."""
    blocks = through_daisy(np.tile(100 * np.sin(2 * np.pi * frequency_hz * t), (16, 1)), align=align)
    uv = np.hstack([block.uv for block in blocks])[:, 125:]
    return float((uv[0] - uv[8]).std() / uv[8].std())


def _print_row(title: str, cells: Iterable[str | float]) -> None:
    print(f"{title:38}", *(f"{cell:>12}" if isinstance(cell, str) else f"{cell:12.1%}" for cell in cells))


@click.command(help=__doc__)
def main() -> None:
    hums = {
        f"{mains_hz} Hz, {amplitude_uv} µV, harmonics {share:.0%}": (mains_hz, amplitude_uv, share)
        for share in (0.01, 0.05)
        for mains_hz in (49.9, 60.1)
        for amplitude_uv in (50, 150, 400)
    }
    t, uv = _suppression(GANGLION, GANGLION.rate_hz)
    _print_row("Ganglion (synthetic, emulated)", ("firmware 2", "closed up", "as lost", "predicted"))
    for title, hum in hums.items():
        _print_row(title, _ganglion_shares(uv + HUM_SHARES * hum_uv(t, *hum)))
    t, uv = _suppression(DAISY, cyton.PACKET_RATE_HZ)
    print()
    _print_row("Daisy (synthetic, emulated)", ("no skew", "as sent", "aligned"))
    for title, hum in hums.items():
        _print_row(title, _daisy_shares(uv + hum_uv(t, *hum)))
    for amplitude_uv in (20, 50, 100):
        _print_row(f"heartbeat, {amplitude_uv} µV", _daisy_shares(uv + heartbeat_uv(t, amplitude_uv)))
    print()
    _print_row("Common signal left in Fp1-F7", ("as sent", "aligned"))
    for frequency_hz in (3, 10, 20, 30, 50, 60):
        _print_row(f"{frequency_hz} Hz", (_leak(t, frequency_hz, align=align) for align in (False, True)))


if __name__ == "__main__":
    main()
