"""Writes a model folder, and never over thresholds that the user has edited."""

import io
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import cast

import numpy as np

from convert.edgetpu import prepare_for_edgetpu
from convert.report import FORMAT_VERSION, Report
from convert.report_page import render_report
from edge.model import Model
from edge.model.card import FORMAT_VERSION as CARD_VERSION
from edge.model.card import Card, Thresholds
from edge.model.folder import CARD_FILE, PROBE_FILE, WINDOW_FILE, sha256
from edge.model.loading import probe_counts, with_known_answer
from edge.support.files import write_atomically, write_json
from edge.support.stored import stored_json
from firmware_bridge.errors import InputError
from train.evaluation.figures import Figures
from train.training.run import WEIGHTS_FILE

REPORT_FILE, REPORT_PAGE = "report.json", "report.html"
_GRAPHS = ("window*.tflite", "stream-*.tflite", "window_edgetpu.log")
_IN_THE_CARD = {"float_auc", "int8_auc", "int8_auc_interval", "int8_auc_by_source"}
_IN_THE_CARD |= {"alarms", "placements", "personal"}


def check_replaceable(out: Path, *, source: Path | None = None) -> None:
    """Refuse a folder that holds anything of the user's. Edits that come along from `source` are not lost."""
    if not out.exists():
        return
    if not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    has_card = (out / CARD_FILE).exists()
    ours = {CARD_FILE, PROBE_FILE, REPORT_FILE, REPORT_PAGE, *[WEIGHTS_FILE] * has_card}
    for path in out.iterdir():
        if path.name not in ours and not any(map(path.match, _GRAPHS)):
            raise InputError(f"{out} holds {path.name}, which is not part of a model. Choose another --out.")
    if has_card:
        check_unedited(out, "Choose another --out, or delete that folder.", source=source)


def check_unedited(folder: Path, cure: str, *, source: Path | None = None) -> None:
    kept = _edited_thresholds(source, cure) if source else {}
    if lost := [key for key, value in _edited_thresholds(folder, cure).items() if kept.get(key) != value]:
        raise InputError(
            f"{folder / CARD_FILE} may have been edited under `{lost[0]}`, and that would be lost. {cure}"
        )


def _edited_thresholds(folder: Path, cure: str) -> dict[str, Figures]:
    """The card's thresholds that are not known to be as they were written, by their place in the card.

    The report has a copy of the operating points, and `thresholds` began as the standard one.
    """
    written = {}
    if (folder / REPORT_FILE).is_file():
        with stored_json(folder / REPORT_FILE, version=FORMAT_VERSION, cure=cure) as report:
            written = _points_in(report)
    with stored_json(folder / CARD_FILE, version=CARD_VERSION, cure=cure) as card:
        points, own = _points_in(card), card["thresholds"]
        edited = {key: value for key, value in points.items() if written.get(key, value) != value}
        # Without operating points they began as the defaults, or else release 0.1.0 chose them.
        began = points.get("operating_points.standard", asdict(Thresholds()))
        return edited if own == began else {"thresholds": own, **edited}


def _points_in(stored: Figures) -> dict[str, Figures]:
    holders = {"": stored} | {f"montages.{name}.": each for name, each in stored.get("montages", {}).items()}
    return {
        f"{prefix}operating_points.{name}": point["thresholds"]
        for prefix, holder in holders.items()
        for name, point in holder.get("operating_points", {}).items()
    }


@contextmanager
def stored_report(folder: Path) -> Iterator[Report]:
    """Within the block, a missing or wrong value is reported as damage to the file."""
    with stored_json(folder / REPORT_FILE, version=FORMAT_VERSION, cure="Convert the run again.") as stored:
        yield cast(Report, stored)


def write_report(folder: Path, report: Report, card: Card) -> None:
    html = render_report(report, card)
    write_json(folder / REPORT_FILE, report)
    write_atomically(folder / REPORT_PAGE, html)


def write_card(folder: Path, card: Card, report: Report | None = None) -> None:
    """Write the card of the graphs that are in the folder, and their report if one is given."""
    if report:
        write_report(folder, report, card)
        hashes = {name: sha256((folder / name).read_bytes()) for name in (REPORT_FILE, REPORT_PAGE)}
        card = replace(card, files={**card.files, **hashes})
    write_json(folder / CARD_FILE, card.to_json())


def write_model(
    out: Path, model: Model, weights: bytes | None, report: Report | None = None, *, edgetpu: bool = False
) -> None:
    """Fill a scratch folder, then swap it in, so that `out` never holds half a model.

    `weights` are for fine-tuning. With `edgetpu`, the compiler's outcome is added to `report`.
    """
    out = out.resolve()
    scratch = out.with_name(f".{out.name}-{uuid.uuid4().hex}")
    earlier = scratch.with_name(f"{scratch.name}-earlier")
    probe = io.BytesIO()
    np.save(probe, probe_counts(model))
    try:
        for name, content in {**model.graphs, PROBE_FILE: probe.getvalue(), WEIGHTS_FILE: weights}.items():
            if content:
                write_atomically(scratch / name, content)
        if edgetpu and report:
            report["edgetpu"] = prepare_for_edgetpu(scratch / WINDOW_FILE)
        files = {path.name: sha256(path.read_bytes()) for path in sorted(scratch.iterdir())}
        figures = {key: value for key, value in (report or {}).items() if key in _IN_THE_CARD}
        card = replace(with_known_answer(model).card, figures={**figures, **model.card.figures}, files=files)
        write_card(scratch, card, report)
        if out.exists():
            out.rename(earlier)
        scratch.rename(out)
        shutil.rmtree(earlier, ignore_errors=True)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
