"""Does fine-tuning help? `python -m convert.personal_study DATA --folds DIR --out DIR`"""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from convert.crossvalidation.folds import FORMAT_VERSION, fold_folder, read_splits, read_versioned
from edge.commands.common import Command
from edge.labels import Entry
from edge.model import Model, load_model
from edge.model.folder import WINDOW_FILE, sha256
from edge.recordings import Annotation, ReadOptions
from edge.support.files import write_atomically, write_json
from edge.support.text import markdown_table
from firmware_bridge.errors import InputError
from train.evaluation.evaluating import has_learnt_from
from train.evaluation.text import number
from train.personal.comparing import alarms_without_seizure
from train.personal.learning import personal_dataset, tuned_run
from train.personal.recordings import recordings_of
from train.training.dataset import Dataset, find_entries

_MODES = {
    "all": "From seizures and the signal around them",
    "negatives": "With the earlier seizures withheld",
}
log = logging.getLogger(__name__)


@click.command(cls=Command)
@click.argument("data", type=click.Path(exists=True, path_type=Path))
@click.option("--folds", required=True, type=click.Path(path_type=Path), help="A cross-validation's --out.")
@click.option("--out", required=True, type=click.Path(file_okay=False, path_type=Path), metavar="DIR")
@click.option("--source", default="chbmit", show_default=True)
@click.option("--fewest-seizures", default=5, show_default=True)
@click.option("--only-fold", type=int, multiple=True, metavar="N", help="Only its test people; repeatable.")
def main(
    data: Path, folds: Path, out: Path, source: str, fewest_seizures: int, only_fold: tuple[int, ...]
) -> None:
    """Fine-tune each person from the fold's sentinel that never saw them. Run it again to go on."""
    entries = [entry for entry in find_entries(data, ReadOptions()) if entry.source == source]
    seizures = Counter(entry.person for entry in entries for label in entry.labels if label.text == "sz")
    people = sorted(person for person, count in seizures.items() if person and count >= fewest_seizures)
    fold_of = {person: fold for fold, split in enumerate(read_splits(folds)) for person in split.test}
    if not people or not set(people) <= set(fold_of):
        raise InputError(
            f"{folds} must test people of {source} with {fewest_seizures} seizures. Check --source."
        )
    results = {}
    for person in people:
        if not only_fold or fold_of[person] in only_fold:
            parent = load_model(fold_folder(folds, "sentinel", fold_of[person]) / "model")
            results[person] = _study(_in_one_montage(recordings_of(entries, person)), parent, out)
    text = describe(results)
    write_atomically(out / "figures.md", text + "\n")
    click.echo(text)


def _in_one_montage(entries: Sequence[Entry]) -> list[Entry]:
    """Excerpts with fewer channels are filed after the rest, whenever they were recorded."""
    channels = [len(entry.open().info.labels) for entry in entries]
    return [entry for entry, count in zip(entries, channels, strict=True) if count == max(channels)]


def _study(entries: Sequence[Entry], parent: Model, out: Path) -> dict[str, Any]:
    person = str(entries[0].person)
    if any(has_learnt_from(parent.card.training, entry) for entry in entries):
        raise InputError(f"{parent.folder} has learnt from {person}. Run the cross-validation afresh.")
    key = f"{person} {parent.card.files[WINDOW_FILE]} {parent.card.thresholds}"
    path = out / f"{sha256(key.encode())[:16]}.json"
    if not path.is_file():
        log.info("Fine-tuning on %s.", person)
        dataset = personal_dataset(entries, parent)
        results = {
            mode: tuned_run(each, parent).figures["personal"]
            for mode, each in zip(_MODES, (dataset, _without_earlier_seizures(dataset)), strict=True)
            if len(each.windows("train").labelled)
        }
        write_json(path, {"format_version": FORMAT_VERSION, "results": results})
    return dict(read_versioned(path)["results"])


def _without_earlier_seizures(dataset: Dataset) -> Dataset:
    def withheld(entry: Entry) -> Entry:
        labels = [label for label in entry.labels if label.text != "sz"]
        if entry.fully_labelled:
            edges_s = [s for a in sorted(entry.labels) if a.text == "sz" for s in (a.onset_s, a.end_s)]
            rest = zip([0.0, *edges_s[1::2]], [*edges_s[::2], entry.duration_s], strict=True)
            labels += [
                Annotation(start_s, end_s - start_s, "bckg") for start_s, end_s in rest if end_s > start_s
            ]
        return replace(entry, labels=tuple(labels), fully_labelled=False)

    recordings = [
        each if dataset.split.part_of(each.entry) == "test" else replace(each, entry=withheld(each.entry))
        for each in dataset.recordings
    ]
    return replace(dataset, recordings=recordings)


def describe(results: Mapping[str, Mapping[str, Any]]) -> str:
    header = ("Person", "Seizures learnt", "Later seizures", "Found", "Other alarms", "Window AUC", "Verdict")
    parts = []
    for mode, title in _MODES.items():
        done = {person: each[mode] for person, each in results.items() if each.get(mode, {}).get("after")}
        rows = [(person, *_cells([each]), each["verdict"]) for person, each in done.items()]
        verdicts = Counter(each["verdict"] for each in done.values())
        rows.append(
            ("All", *_cells(list(done.values())), ", ".join(f"{n} {v}" for v, n in sorted(verdicts.items())))
        )
        parts += [f"{title} (starting model → fine-tuned):", markdown_table(header, rows)]
        if untested := sorted(set(results) - set(done)):
            parts.append(f"Too few recordings with a whole labelled window: {', '.join(untested)}.")
    return "\n\n".join(parts)


def _cells(results: Sequence[Mapping[str, Any]]) -> list[str]:
    """Counts are summed over people, and AUC is their mean."""
    sides = [[each[side] for each in results] for side in ("before", "after")]
    areas = [[f["window_auc"] for f in side if f["window_auc"] is not None] for side in sides]
    return [
        str(sum(each["training_seizures"] for each in results)),
        str(sum(figures["seizures"]["count"] for figures in sides[0])),
        " → ".join(str(sum(figures["seizures"]["found"] for figures in side)) for side in sides),
        " → ".join(str(sum(map(alarms_without_seizure, side))) for side in sides),
        " → ".join(number(sum(side) / len(side) if side else None) for side in areas),
    ]


if __name__ == "__main__":
    main()
