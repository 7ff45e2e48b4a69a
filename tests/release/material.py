"""The seeded synthetic EEG behind the fixtures. It uses only names that the release has too."""

import numpy as np

from edge.labels import write_events
from edge.recordings import Annotation, write_edf
from edge.synthetic import CYTON_ELECTRODES, TEN_TWENTY, SyntheticEeg, script

SCORED_ELECTRODES = {"cyton": CYTON_ELECTRODES, "full": TEN_TWENTY}
NIGHT_GAP = slice(2000, 2060)


def write_training_data(folder):
    """Six people with one seizure each, in the SzCORE layout."""
    for seed in range(6):
        eeg = SyntheticEeg(script(("background", 45), ("seizure", 30)), electrodes=TEN_TWENTY, seed=seed)
        home = folder / f"sub-{seed:02d}" / "eeg"
        home.mkdir(parents=True)
        write_edf(home / f"sub-{seed:02d}_eeg.edf", eeg.info, eeg.read())
        labels = [Annotation(*label) for label in eeg.annotations]
        write_events(home / f"sub-{seed:02d}_events.tsv", labels, duration_s=eeg.duration_s)
    return folder


def write_scored_recording(path, placement):
    """A flat electrode, a steady 5 Hz line and a seizure: each takes its own route to a score."""
    phases = script(("background", 75), ("seizure", 30), ("background", 15))
    eeg = SyntheticEeg(phases, electrodes=SCORED_ELECTRODES[placement], seed=20)
    uv = eeg.read()
    t = np.arange(uv.shape[1]) / eeg.info.rate_hz
    uv += np.outer(np.linspace(-150, 150, len(uv)), np.sin(2 * np.pi * 5 * t) * ((t >= 45) & (t < 62)))
    uv[2, (t >= 30) & (t < 40)] = 0.0
    write_edf(path, eeg.info, uv)
    return path


def night_signal():
    """The layout and samples of the recorded night: four channels, to keep its files small."""
    phases = script(("background", 55), ("seizure", 30), ("suppression", 25), ("slow", 15))
    eeg = SyntheticEeg(phases, electrodes=("F7", "P7", "F8", "P8"), rate_hz=200, seed=21)
    uv = eeg.read()
    uv[:, NIGHT_GAP] = np.nan
    return eeg.info, uv
