"""Measures fine-tuning on real people: `python -m convert.personal_study DATA... --folds DIR --out DIR`"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from convert.experiments.folds import (
    FORMAT_VERSION,
    MODEL_FOLDER,
    fold_folder,
    read_splits,
)
from convert.experiments.runner import Job, ResultFile, complete
from edge.commands.common import Command
from edge.labels import Entry
from edge.model import Model, load_model
from edge.model.folder import WINDOW_FILE, sha256
from edge.recordings import Annotation, ReadOptions
from edge.support.files import write_atomically
from edge.support.text import markdown_table
from firmware_bridge.errors import InputError
from train.evaluation.evaluating import has_learnt_from
from train.evaluation.figures import Figures
from train.evaluation.text import number
from train.personal.comparison import EARLIER, alarms_without_seizure, verdict
from train.personal.learning import personal_dataset, recordings_of, tuned_run
from train.training.dataset import Dataset, find_entries

_MODES = {
    "all": "From seizures and the signal around them",
    "negatives": "With the earlier seizures withheld",
}
_UNKNOWN = "Verdict, later seizures unknown"


@click.command(cls=Command)
@click.argument("data", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--folds", required=True, type=click.Path(path_type=Path), help="A cross-validation's --out.")
@click.option("--out", required=True, type=click.Path(file_okay=False, path_type=Path), metavar="DIR")
@click.option("--arch", "method", help="Whose folds to start from.  [default: spectrogram, else sentinel]")
@click.option("--source", default="chbmit", show_default=True, help="Whose people to fine-tune on.")
@click.option("--fewest-seizures", default=5, show_default=True, help="Leave out people with fewer.")
@click.option("--only-fold", type=int, multiple=True, metavar="N", help="Only its test people; repeatable.")
def main(
    data: tuple[Path, ...],
    folds: Path,
    out: Path,
    method: str | None,
    source: str,
    fewest_seizures: int,
    only_fold: tuple[int, ...],
) -> None:
    """Fine-tune each person from the fold's model that never saw them. Run it again to resume."""
    entries = find_entries(data, ReadOptions())
    seizures = Counter(e.person for e in entries if e.source == source for a in e.labels if a.text == "sz")
    people = sorted(person for person, count in seizures.items() if person and count >= fewest_seizures)
    fold_of = {person: fold for fold, split in enumerate(read_splits(folds)) for person in split.test}
    if not people or not set(people) <= set(fold_of):
        raise InputError(
            f"{folds} must test people of {source} with {fewest_seizures} seizures. Check --source."
        )
    method = method or ("spectrogram" if (folds / "spectrogram").is_dir() else "sentinel")
    jobs = [
        _job([e for e in entries if e.person == person], fold_folder(folds / method, fold_of[person]), out)
        for person in people
        if not only_fold or fold_of[person] in only_fold
    ]
    complete(jobs)
    results = {}
    for job in jobs:
        with job.result.reading() as stored:
            results[job.name] = stored["results"]
    write_atomically(out / "figures.md", (text := describe(results)) + "\n")
    click.echo(text)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PersonJob(Job):
    """Named after its person."""

    entries: Sequence[Entry]
    parent: Model

    def run(self) -> Figures:
        # Excerpts with fewer channels are filed after the rest, so their place in time is unknown.
        channels = {entry: len(entry.open().info.labels) for entry in self.entries}
        spare = [entry for entry in self.entries if channels[entry] < max(channels.values())]
        in_order = recordings_of([entry for entry in self.entries if entry not in spare], self.name)
        dataset = personal_dataset(in_order, self.parent, spare=spare)
        results = {
            mode: tuned_run(each, self.parent).figures["personal"]
            for mode, each in zip(_MODES, (dataset, _without_earlier_seizures(dataset)), strict=True)
            if len(each.windows("train").labelled)
        }
        return {"results": results}


def _job(entries: Sequence[Entry], fold: Path, out: Path) -> _PersonJob:
    person, parent = str(entries[0].person), load_model(fold / MODEL_FOLDER)
    if any(has_learnt_from(parent.card.training, entry) for entry in entries):
        raise InputError(f"{parent.folder} has learnt from {person}. Run the cross-validation afresh.")
    names = sorted(f"{entry.path.parent.name}/{entry.name}" for entry in entries)
    # The file is named after all that it depends on, so a result of another model or data is never met.
    key = f"{person} {parent.card.files[WINDOW_FILE]} {parent.card.thresholds} {names}"
    result = ResultFile(out / f"{sha256(key.encode())[:16]}.json", FORMAT_VERSION)
    return _PersonJob(name=person, result=result, entries=entries, parent=parent)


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
        replace(each, entry=withheld(each.entry)) if dataset.split.part_of(each.entry) in EARLIER else each
        for each in dataset.recordings
    ]
    return replace(dataset, recordings=recordings)


def verdict_without_later_seizures(personal: Mapping[str, Any]) -> str:
    """The verdict from the false alarms and the synthetic seizures alone, as most wearers would get it."""
    unseen = {side: {**personal[side], "seizures": {"count": 0, "found": 0}} for side in ("before", "after")}
    return verdict({**personal, **unseen, "seizures_lost": 0})[0]


def describe(results: Mapping[str, Mapping[str, Any]]) -> str:
    header = ["Person", "Seizures learnt", "Later seizures", "Found", "Lost", "Other alarms", "Window AUC"]
    parts = []
    for mode, title in _MODES.items():
        done = {person: each[mode] for person, each in results.items() if each.get(mode, {}).get("after")}
        verdicts = {"Verdict": [each["verdict"] for each in done.values()]}
        if mode == "negatives":
            verdicts[_UNKNOWN] = [*map(verdict_without_later_seizures, done.values())]
        rows = [
            (person, *_cells([each]), number(each["synthetic_retention"], 2), *words)
            for (person, each), *words in zip(done.items(), *verdicts.values(), strict=True)
        ]
        rows.append(("All", *_cells(list(done.values())), "", *map(_tally, verdicts.values())))
        parts += [f"{title} (starting model → fine-tuned):"]
        parts += [markdown_table([*header, "Synthetic kept", *verdicts], rows)]
        if mode == "negatives":
            words = zip(done.values(), verdicts[_UNKNOWN], strict=True)
            losing = [word for each, word in words if each["seizures_lost"]]
            parts.append(
                f"With the later seizures unknown, the models that lost any: {_tally(losing) or 'none'}."
            )
        if untested := sorted(set(results) - set(done)):
            parts.append(f"Too few recordings with a whole labelled window: {', '.join(untested)}.")
    return "\n\n".join(parts)


def _tally(verdicts: Sequence[str]) -> str:
    return ", ".join(f"{count} {word}" for word, count in sorted(Counter(verdicts).items()))


def _cells(results: Sequence[Mapping[str, Any]]) -> list[str]:
    """Counts are summed over people, and AUC is their mean."""
    sides = [[each[side] for each in results] for side in ("before", "after")]
    areas = [[f["window_auc"] for f in side if f["window_auc"] is not None] for side in sides]
    return [
        str(sum(each["training_seizures"] for each in results)),
        str(sum(figures["seizures"]["count"] for figures in sides[0])),
        " → ".join(str(sum(figures["seizures"]["found"] for figures in side)) for side in sides),
        str(sum(each["seizures_lost"] for each in results)),
        " → ".join(str(sum(map(alarms_without_seizure, side))) for side in sides),
        " → ".join(number(sum(side) / len(side) if side else None) for side in areas),
    ]


if __name__ == "__main__":
    main()
