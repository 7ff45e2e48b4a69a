"""Small labelled sets of synthetic EEG, in the SzCORE layout."""

from edge.labels import write_events
from edge.recordings import Annotation, write_edf
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script

PHASES = script(("background", 45), ("seizure", 30), ("background", 20))


def write_recording(path, eeg):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_edf(path, eeg.info, eeg.read())
    truths = [Annotation(*truth) for truth in eeg.annotations]
    write_events(
        path.with_name(path.name.replace("_eeg.edf", "_events.tsv")), truths, duration_s=eeg.duration_s
    )
    return path


def write_corpus(folder, *, people=6, phases=PHASES, electrodes=TEN_TWENTY, first_seed=0):
    for seed in range(first_seed, first_seed + people):
        name = f"sub-{seed:02d}"
        eeg = SyntheticEeg(phases, electrodes=electrodes, rate_hz=250, seed=seed)
        write_recording(
            folder / name / "ses-01" / "eeg" / f"{name}_ses-01_task-szMonitoring_run-01_eeg.edf", eeg
        )
    return folder
