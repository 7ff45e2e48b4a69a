"""Labelled recordings of synthetic people, in the SzCORE layout, for trying training with no download."""

from collections.abc import Sequence
from pathlib import Path

from edge.labels import write_events
from edge.recordings import Annotation, write_edf
from edge.synthetic.eeg import TEN_TWENTY, ScriptPhase, SyntheticEeg, script
from firmware_bridge.errors import InputError

PHASES = script(("background", 45), ("seizure", 30), ("background", 20))
_EXAMPLE_PEOPLE = 12
_EXAMPLE_PHASES = script(
    ("background", 120), ("seizure", 50), ("suppression", 30), ("slow", 40), ("background", 60)
)


def write_recording(path: Path, eeg: SyntheticEeg) -> Path:
    """Write `eeg` to `path`, which ends in `_eeg.edf`, and its true labels beside it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_edf(path, eeg.info, eeg.read())
    labels = path.with_name(path.name.replace("_eeg.edf", "_events.tsv"))
    write_events(labels, [Annotation(*label) for label in eeg.annotations], duration_s=eeg.duration_s)
    return path


def write_corpus(
    folder: Path,
    *,
    people: int = 6,
    phases: Sequence[ScriptPhase] = PHASES,
    electrodes: Sequence[str] = TEN_TWENTY,
    first_seed: int = 0,
) -> Path:
    """Write one recording for each person. `folder` must be new or empty, so that no real EEG is mixed in."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} is not an empty folder. Give a new one for the synthetic recordings.")
    for seed in range(first_seed, first_seed + people):
        name = f"sub-{seed:02d}"
        path = folder / name / "ses-01" / "eeg" / f"{name}_ses-01_task-szMonitoring_run-01_eeg.edf"
        write_recording(path, SyntheticEeg(phases, electrodes=electrodes, seed=seed))
    return folder


def write_example_corpus(folder: Path) -> Path:
    """The corpus of `edge-simulate --corpus`. It leaves out seed 0, the emulated board's default person."""
    return write_corpus(folder, people=_EXAMPLE_PEOPLE, phases=_EXAMPLE_PHASES, first_seed=1)
