"""From a model folder and one person's recordings, split in time, to a run that edge-convert takes."""

import re
import zipfile
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from edge.labels import Entry
from edge.model import Model
from edge.model.folder import WINDOW_FILE, sha256
from edge.recordings import ReadOptions
from edge.support.text import printable
from firmware_bridge.errors import InputError
from firmware_bridge.extras import import_extra
from train.data.split import BY_RECORDING, Split, group_name
from train.personal.comparison import compare, wearer_pairs
from train.personal.tuning import Tuning, float_predict, tune
from train.recipe import OwnCode, Recipe
from train.training.dataset import Dataset, Folders, as_folders, find_entries, prepare_personal
from train.training.run import WEIGHTS_FILE, Run, Weights, recipe_of, unpack_weights
from train.training.trainer import check_vacant, provenance

_CHECKED_ANCHORS = 200

_EARLIER_SHARE = 2 / 3
_TRAINING_SHARE = 3 / 4
_FEWEST_FOR_VALIDATION = 3
_NAMES_SHOWN = 12


def fine_tune(
    data: Folders,
    out: Path | str,
    parent: Model,
    *,
    person: str | None = None,
    tuning: Tuning | None = None,
    seed: int = 0,
    read_options: ReadOptions | None = None,
    credits: Sequence[str] = (),
    overwrite: bool = False,
    architecture: OwnCode | None = None,
) -> Run:
    """The comparison with `parent` is in the run's `figures["personal"]`.

    A parent with an architecture from outside the package needs its code as `architecture`.
    """
    out, read_options = Path(out), read_options or ReadOptions()
    check_vacant(out, overwrite=overwrite)
    import_extra("timescoring", extra="train")
    entries = recordings_of(find_entries(data, read_options), person)
    dataset = personal_dataset(entries, parent, seed=seed, code=architecture)
    first, *more = (folder.resolve() for folder in as_folders(data))
    run = tuned_run(dataset, parent, tuning, credits)
    run = replace(run, data=first, more_data=tuple(more), read_options=read_options)
    run.save(out)
    return run


def tuned_run(
    dataset: Dataset, parent: Model, tuning: Tuning | None = None, credits: Sequence[str] = ()
) -> Run:
    """The fine-tuned run, not yet saved, and without the paths of its data."""
    parent = parent.for_pairs(wearer_pairs(dataset))
    recipe, weights, tuning = dataset.recipe, _weights(parent), tuning or Tuning()
    origin = provenance(dataset, [*parent.card.training.get("credits", ()), *credits]) | {
        "fine_tuning": asdict(tuning),
        "parent": {**parent.card.training, "window_sha256": parent.card.files[WINDOW_FILE]},
    }
    run = Run(recipe, dataset.inputs, dataset.split, Path(), ReadOptions(), origin, weights)
    try:
        network, teacher = run.network(), run.network()
    except ValueError as error:
        raise InputError(
            f"The weights in {parent.folder} do not fit this version's {recipe.architecture}. "
            "Start from the shipped model."
        ) from error
    history = tune(network, teacher, parent, dataset, tuning)
    old, new = (float_predict(each, dataset.inputs) for each in (teacher, network))
    personal = {"parent": parent.name, **compare(dataset, parent.card, old, new)}
    figures = {"parameters": network.count_params(), "personal": personal}
    return replace(run.with_weights_of(network), history=history, finished=True, figures=figures)


def _recipe(parent: Model, seed: int, code: OwnCode | None) -> Recipe:
    card = parent.card
    if card.task != "seizure":
        raise InputError(
            f"Only seizure models are fine-tuned, and {parent.name} is not one. Give --from another."
        )
    if "trained_elsewhere" in card.training:
        raise InputError(f"{parent.name} was trained elsewhere. Fine-tune it there, and convert it again.")
    return replace(recipe_of(card, code), seed=seed).with_settings(split=BY_RECORDING, exclude="")


def _weights(parent: Model) -> Weights:
    try:
        content = (parent.folder / WEIGHTS_FILE).read_bytes()
        if sha256(content) != parent.card.files[WEIGHTS_FILE]:
            raise ValueError
        return unpack_weights(content)
    except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{parent.folder} has no intact {WEIGHTS_FILE}, which fine-tuning needs. Copy the whole folder."
        ) from error


def personal_dataset(
    entries: Sequence[Entry],
    parent: Model,
    *,
    seed: int = 0,
    spare: Sequence[Entry] = (),
    code: OwnCode | None = None,
) -> Dataset:
    """From one person's recordings in time order. The `spare` ones only give backgrounds and lead-ins."""
    recipe, inputs = _recipe(parent, seed, code), parent.card.inputs
    inputs = replace(inputs, pairs=recipe.inputs().pairs)  # The parent may have been exported with fewer.
    spare_paths = {entry.path for entry in spare}
    prepared = prepare_personal([*entries, *spare], inputs)
    own = [each for each in prepared if each.entry.path not in spare_paths]
    labelled = np.unique(recipe.task_spec.windows(own, inputs, recipe.settings).labelled.recording)
    if not len(labelled):
        raise InputError(
            f"No labelled stretch holds {inputs.window_s:g} s of usable signal. Review more of a night."
        )
    own = [own[place] for place in labelled]
    others = [each for each in prepared if each.entry.path in spare_paths]
    return Dataset(recipe, inputs, own + others, split_in_time([each.entry for each in own]))


def recordings_of(entries: Sequence[Entry], person: str | None) -> list[Entry]:
    """In time order. The person need not be named where the data hold only one."""
    people = sorted({entry.person for entry in entries if entry.person is not None})
    if not entries:
        raise InputError("There is no labelled recording. Give verdicts on a night in edge-review first.")
    if people and (person is not None or len(people) > 1):
        wanted = person if person is None or person in people else person.removeprefix("sub-")
        if wanted not in people:
            cause = "The data hold several people" if person is None else f"Nobody is called {person!r}"
            names = ", ".join(people[:_NAMES_SHOWN]) + ", …" * (len(people) > _NAMES_SHOWN)
            raise InputError(printable(f"{cause}. Give --person one of {names}."))
        entries = [entry for entry in entries if entry.person == wanted]
    # Nights are numbered, because a Pi's clock cannot be trusted to order them.
    if all(entry.start_time and not entry.path.is_dir() for entry in entries):
        return sorted(entries, key=lambda entry: (entry.start_time, _counting_order(entry)))
    return sorted(entries, key=_counting_order)


def _counting_order(entry: Entry) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(entry.path))


def split_in_time(entries: Sequence[Entry]) -> Split:
    """The last third is the test. With few recordings there is no validation part, and with one no test."""
    test = _cut(entries, _EARLIER_SHARE)
    validation = _cut(entries[:test], _TRAINING_SHARE) if test >= _FEWEST_FOR_VALIDATION else test
    names = tuple(group_name(entry, BY_RECORDING) for entry in entries)
    return Split(BY_RECORDING, names[:validation], names[validation:test], names[test:])


def _cut(entries: Sequence[Entry], share: float) -> int:
    """The index that best leaves this share of the recordings, and of the seizures, before it."""
    seizures = [sum(label.text == "sz" for label in entry.labels) for entry in entries]

    def misfit(place: int) -> float:
        by_seizures = abs(sum(seizures[:place]) / sum(seizures) - share) if any(seizures) else 0.0
        return abs(place / len(entries) - share) + by_seizures

    # A postictal file stays with the seizure before it.
    places = [at for at in range(1, len(entries)) if {a.text for a in entries[at].labels} != {"postictal"}]
    return min(places, key=misfit, default=len(entries))
