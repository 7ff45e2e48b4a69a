"""What the C gives a spectrogram network, against what the monitor gives it. No weight has a part in it."""

import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.embedded.programs import interleaved, make
from edge.model.scorer import Scorer
from edge.model.streaming import StreamingNetwork
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.stream import Samples, StreamInfo
from tests.convert.embed.material import SANITIZED, with_inputs

ELECTRODES = ("Fp1", "F7", "T7", "P7")
LANES_IN_USE = [1, 3, 4]  # The first two pairs have a lane alone, and then one joined to the next pair.
RATE_HZ = 200
QUICK = {"memory_s": 100, "trusted_s": 20, "settling_s": 30, "update_s": 20, "doubling_s": 200}
NEVER_ICTAL = {"ictal_logit": 100.0}


@pytest.fixture(scope="module")
def uv():
    """A steady line, a loud spell with a rhythm of its own, and then a quiet one."""
    eeg = SyntheticEeg(script(("background", 240)), electrodes=ELECTRODES, rate_hz=RATE_HZ).read()
    t = np.arange(eeg.shape[1]) / RATE_HZ
    eeg += np.outer([0, 30, 0, -10], np.sin(2 * np.pi * 6.2 * t))
    eeg += np.outer([0, 0, 20, 0], np.sin(2 * np.pi * 17 * t) * (t > 80))
    return eeg * np.interp(t, [80, 81, 170, 171], [1, 3, 3, 0.4])


def host_counts(model, uv, monkeypatch):
    """Shape (frames, pairs, bands)."""
    inputs, pushed, push = model.card.inputs, [], StreamingNetwork.push
    path = SignalPath(
        StreamInfo("test", RATE_HZ, ELECTRODES), inputs.pairs_in(Wiring(ELECTRODES)), inputs.filters
    )
    scorer, hop = Scorer(model, path), 0
    with monkeypatch.context() as patch:
        patch.setattr(
            StreamingNetwork, "push", lambda self, frames: pushed.append(frames) or push(self, frames)
        )
        for _ in path.follow([Samples(uv)]):
            scorer.score(hop, hop := path.filtered_uv.count // inputs.hop_samples + 1)
    return np.hstack(pushed).swapaxes(0, 1).astype(int)


def test_the_bands_follow_the_background_and_its_lines(shipped, uv, written, program, monkeypatch):
    program("make"), program("cc")
    rule, spectrogram = (
        replace(shipped.card.inputs.background, **QUICK, **NEVER_ICTAL),
        shipped.card.inputs.spectrogram,
    )
    model = with_inputs(shipped, background=rule)
    library, spy = written(model, ELECTRODES, RATE_HZ), Path(__file__).with_name("inputs.c")
    make(library, "host", f"CFLAGS={SANITIZED}", f"LDFLAGS={spy} -Wl,--wrap=eeg_lane_push")
    given = subprocess.run(
        [library / "detect"], input=interleaved(uv), capture_output=True, check=True
    ).stderr
    host = host_counts(model, uv, monkeypatch)
    lanes = np.frombuffer(given, np.int8).reshape(len(host), -1, host.shape[2])
    errors = np.abs(lanes[:, LANES_IN_USE] - host)
    assert errors.max() <= 2
    assert errors.mean() < 0.2

    # This signal shows each rule: without it, the counts would be far from these.
    for changes in (
        {"background": replace(rule, rise_ratio=100.0)},
        {"background": replace(rule, fall_ratio=100.0)},
        {"background": replace(rule, doubling_s=100_000)},
        {"spectrogram": replace(spectrogram, line_excess=100.0)},
    ):
        assert np.abs(host_counts(with_inputs(model, **changes), uv, monkeypatch) - host).max() > 4, changes
