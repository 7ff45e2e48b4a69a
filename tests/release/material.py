"""The seeded synthetic EEG behind the fixtures. It uses only names that every release has."""

import numpy as np

from edge.detection import Monitor
from edge.labels import write_events
from edge.recordings import Annotation, write_edf
from edge.synthetic import CYTON_ELECTRODES, TEN_TWENTY, SyntheticEeg, script
from firmware_bridge.stream import Samples

SCORED_ELECTRODES = {"cyton": CYTON_ELECTRODES, "full": TEN_TWENTY}
NIGHT_GAP = slice(2000, 2060)
CROSS_VALIDATION_FLAGS = [
    *("--arch=sentinel", "--arch=amplitude", "--set=folds=3"),
    *("--set=epochs=1", "--set=epoch_windows=200", "--set=filters=8", "--set=hop_s=1"),
]

# Each row is a phase, its seconds and its gain. They make the background learn, hold and reach its limit.
VARIED_PHASES = {
    "cyton": [
        ("background", 200, 1),
        ("seizure", 40, 1),
        ("slow", 100, 1.2),  # louder than the background, for longer than that hold
        ("background", 300, 1),  # with a steady line, a flat electrode and a gap
        ("seizure", 40, 1),
        ("background", 720, 0.45),  # quieter than the background, for longer than that hold
        ("background", 240, 0.14),
        ("background", 240, 4),
        ("background", 300, 14),  # over the highest level
        ("background", 900, 1),
        ("seizure", 600, 1),  # longer than the hold for a possible seizure
        ("suppression", 40, 1),
        ("background", 120, 1),
    ],
    "full": [
        ("seizure", 80, 0.4),  # before anything has been learnt
        ("background", 160, 1),
        ("seizure", 30, 1),
        ("background", 30, 1),
    ],
}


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


def score_varied_signal(model, placement):
    """The times, the seizure scores and the seizure events that `model` alone gives for `VARIED_PHASES`."""
    kinds, lengths_s, gains = zip(*VARIED_PHASES[placement], strict=True)
    phases = script(*zip(kinds, lengths_s, strict=True))
    eeg = SyntheticEeg(phases, electrodes=SCORED_ELECTRODES[placement], rate_hz=200, seed=22)
    t = np.arange(eeg.samples) / 200
    ends_s = np.cumsum(lengths_s)
    uv = eeg.read() * np.interp(t, np.ravel([ends_s - lengths_s + 1, ends_s - 1], "F"), np.repeat(gains, 2))
    uv += np.outer(np.linspace(-150, 150, len(uv)), np.sin(2 * np.pi * 5 * t) * ((t >= 420) & (t < 460)))
    uv[2, (t >= 500) & (t < 530)] = 0.0
    uv[:, (t >= 560) & (t < 560.5)] = np.nan
    monitor = Monitor(eeg.info, [model])
    steps = [monitor.feed(Samples(block)) for block in np.split(uv, range(6000, eeg.samples, 6000), axis=1)]
    seizures = [event for step in steps for event in step.events if event.event == "seizure"]
    return (
        np.concatenate([step.t for step in steps]),
        np.concatenate([step.scores["seizure"] for step in steps]),
        [[event.state.value, round(event.t, 1), round(event.onset, 1)] for event in seizures],
    )


def episode_signal():
    """What the board of 0.2.0's recorded night sent. It ends during the suppression."""
    phases = script(("background", 55), ("seizure", 25), ("suppression", 40))
    return SyntheticEeg(phases, electrodes=("F7", "P7", "F8", "P8"), rate_hz=128, seed=23)
