"""Writes the library's folder: the C as it is, the generated constants, and a README."""

import importlib.metadata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from string import Template

import firmware_bridge
from convert.embed.constants import GENERATED, Design, config_header, constants_source
from convert.embed.network import read_network
from edge.detection import Settings
from edge.detection.pipelines import scoring_warnings
from edge.model import Model
from edge.model.folder import sha256
from edge.signal.montage import Wiring
from edge.signal.path import LOWEST_RATE_HZ
from edge.support.files import write_atomically
from edge.support.stored import read_stored, write_stored
from firmware_bridge.board import name_channels
from firmware_bridge.channels import parse_label
from firmware_bridge.errors import InputError
from firmware_bridge.protocols.frames import MAX_CHANNELS

LIBRARY = Path(__file__).parent / "library"
HIGHEST_RATE_HZ = 1000
"""Above this, 32-bit floats cannot hold the high-pass filter's coefficients."""

_FRAMES_HEADER = Path(firmware_bridge.__file__).parent / "firmware/eeg_edge_example/eeg_edge_frames.h"
_CONFIG = "src/eeg_config.h"
_SKETCH = "examples/Wearable/Wearable.ino"
_WRITTEN = ".edge-embed.json"
_TEMPLATES = ("README.md", "library.properties")
_MOST_ROWS = 32  # The C keeps channels and pairs as the bits of a word.


def design_library(
    model: Model,
    electrodes: Sequence[str],
    rate_hz: float,
    *,
    settings: Settings | None = None,
    second_look: bool = True,
) -> Design:
    """Raises InputError if the model, the electrodes or the rate do not suit the C."""
    network, labels = read_network(model), name_channels(electrodes) or ()
    if not LOWEST_RATE_HZ <= rate_hz <= HIGHEST_RATE_HZ:
        raise InputError(
            f"--rate is {rate_hz:g}. Give the samples a second, {LOWEST_RATE_HZ} to {HIGHEST_RATE_HZ}. "
            "Decimate a faster converter first."
        )
    ends = [parse_label(label) for label in labels]
    if repeated := [label for label, end in zip(labels, ends, strict=True) if end and ends.count(end) > 1]:
        raise InputError(f"--electrodes names one electrode twice: {' and '.join(repeated)}. Correct one.")
    wiring = Wiring(labels)
    montage = wiring.montage(model.card.inputs.pairs_in(wiring))
    # A model may have been trained on a channel that has no electrode's name.
    spare = {label for label, given in zip(labels, electrodes, strict=True) if given.strip() in ("", "-")}
    if unknown := [label for label in wiring.unknown if label not in (*spare, *montage.pairs)]:
        raise InputError(
            f"No electrode is called {unknown[0]!r}. Use 10-20 names, such as Fp1 or Fp1-F7, "
            "and - for a channel that is not EEG."
        )
    if len(labels) > MAX_CHANNELS or max(len(montage.channels), len(montage.pairs)) > _MOST_ROWS:
        raise InputError(
            f"The library takes up to {MAX_CHANNELS} channels, and scores up to {_MOST_ROWS}. Name fewer."
        )
    model = model.for_pairs(montage.pairs)
    if not second_look and model.card.thresholds.second_look is not None:
        thresholds = replace(model.card.thresholds, second_look=None)
        model = replace(model, card=replace(model.card, thresholds=thresholds))
    if model.card.inputs.spectrogram and model.card.thresholds.second_look is not None:
        raise InputError(
            f"{model.name} takes a second look, which the library cannot do for a spectrogram. "
            "Give --no-second-look."
        )
    return Design(model, network, labels, rate_hz, montage, settings or Settings())


def warnings_of(design: Design) -> list[str]:
    """Why the library's alerts should not be relied on."""
    card, pairs = design.model.card, design.montage.pairs
    warnings = scoring_warnings([(design.model, pairs)])
    if card.inputs.any_pairs and len(offered := Wiring(design.electrodes).pairs()) > len(pairs):
        warnings.append(f"the model has slots for {len(pairs)} of the {len(offered)} pairs here.")
    return warnings


def write_library(design: Design, out: Path) -> list[str]:
    """Write into a new or empty folder, or over an earlier library. Returns notes for the user.

    An edited sketch stays in place. Any other edited file must match the new model, so it is first copied
    to a backup folder. Files that the user added are left alone.
    """
    if out.exists() and not _can_hold_library(out):
        raise InputError(f"{out} is not a library from edge-embed. Give --out a new or empty folder.")
    files = {path.relative_to(LIBRARY).as_posix(): path for path in LIBRARY.rglob("*") if path.is_file()}
    files[f"src/{_FRAMES_HEADER.name}"] = _FRAMES_HEADER
    # The header comes first, since it marks the folder as ours even if the rest is cut short.
    texts = {_CONFIG: config_header(design), "src/eeg_constants.c": constants_source(design)}
    texts |= {name: path.read_text("utf-8") for name, path in sorted(files.items())}
    texts |= {name: Template(texts[name]).substitute(_facts(design)) for name in _TEMPLATES}
    contents = {name: text.encode() for name, text in texts.items()}
    notes, edited = [], _edited(out, contents)
    if _SKETCH in edited:
        contents[f"{_SKETCH}.new"] = contents.pop(_SKETCH)
        notes.append(f"Kept your {out / _SKETCH}. The library's own is beside it, ending in .new.")
        edited = _edited(out, contents)
    if edited:
        backup = next(path for number in count(1) if not (path := out / f"edited-{number}").exists())
        for name in edited:
            write_atomically(backup / name, (out / name).read_bytes())
        notes.append(f"Files that may hold your edits were replaced. Copies of them are in {backup}.")
    for name, content in contents.items():
        write_atomically(out / name, content)
    hashes = {name: sha256(content) for name, content in contents.items()}
    write_stored(out / _WRITTEN, _Written(hashes), version=1)
    return notes


@dataclass(frozen=True)
class _Written:
    hashes: Mapping[str, str]
    """The SHA-256 of each file as it was written."""


def _edited(out: Path, contents: Mapping[str, bytes]) -> list[str]:
    """The files that hold neither what was last written nor what is to be written now."""
    try:
        written = read_stored(out / _WRITTEN, _Written, version=1).hashes
    except InputError:  # With no record, any file that differs may have been edited.
        written = {}
    found = {name: sha256((out / name).read_bytes()) for name in contents if (out / name).exists()}
    return [name for name in found if found[name] not in (written.get(name), sha256(contents[name]))]


def _can_hold_library(out: Path) -> bool:
    if (out / _CONFIG).is_file():
        return GENERATED.encode() in (out / _CONFIG).read_bytes()
    return out.is_dir() and not any(out.iterdir())


def _facts(design: Design) -> dict[str, str]:
    model = design.model
    notes = [f"Warning: {warning}" for warning in warnings_of(design)]
    notes += [f"Trained on: {credit}" for credit in model.card.training.get("credits", ())]
    return {
        "version": importlib.metadata.version("eeg-edge"),
        "model": model.name,
        "sha256": model.card.files["window.tflite"],
        "sensitivity": model.sensitivity,
        "electrodes": ", ".join(design.electrodes),
        "rate_hz": f"{design.rate_hz:g}",
        "pairs": ", ".join(design.montage.pairs),
        "notes": "".join(f"- {note}\n" for note in notes),
    }
