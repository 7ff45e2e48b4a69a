"""Episodes as an SzCORE folder."""

import csv
import io
import logging
import re
import shutil
import uuid
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from edge.labels import Entry, write_events
from edge.recordings import Annotation, spreadsheet_safe, write_edf
from edge.signal.preprocessing import RATE_HZ
from edge.support.files import write_atomically, write_json
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo
from train.postictal.episodes.material import SHORTEST_S, Signal, SourceEeg, gather, peaks, transients
from train.postictal.episodes.mixing import EpisodePlan, mix
from train.postictal.labels import SEMI_SYNTHETIC

FORMAT_VERSION = 1
log = logging.getLogger(__name__)


def build_episodes(entries: Sequence[Entry], out: Path, *, per_person: int = 8, seed: int = 0) -> int:
    """Write episodes for each person who has a seizure, and return their number.

    An episode is named after its person. Each person without seizures supplies artefacts to only one of
    them, so a split by person never puts one donor's signal in two parts.
    """
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} is not an empty folder. Remove it, or choose another --out.")
    people: dict[str, list[Entry]] = {}
    for entry in entries:
        if entry.person is not None and not entry.source.startswith(SEMI_SYNTHETIC):
            people.setdefault(entry.person, []).append(entry)
    out = out.resolve()
    scratch = out.with_name(f".{out.name}-{uuid.uuid4().hex}")
    try:
        rows = list(_write_all(people, scratch, per_person, seed))
        if not rows:
            raise InputError(
                f"No episode can be built. That takes real recordings of a named person, with {SHORTEST_S} s "
                "of a labelled seizure and as much of postictal or background signal."
            )
        _describe(scratch, rows, seed)
        scratch.replace(out)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return len(rows)


def _write_all(
    people: dict[str, list[Entry]], out: Path, per_person: int, seed: int
) -> Iterator[dict[str, Any]]:
    patients = sorted(
        p for p, theirs in people.items() if any(a.text == "sz" for e in theirs for a in e.labels)
    )
    others = sorted(people.keys() - set(patients))
    for place, person in enumerate(patients):
        material = gather(person, people[person])
        if material is None:
            log.info("%s is left out: too little clean signal in and outside seizures.", person)
            continue
        lent = {name: transients(people[name]) for name in others[place :: len(patients)]}
        donors = [name for name, found in lent.items() if found]
        own = (peaks(uv) for uv in (*material.postictal, *material.background))
        artefacts = [wave for found in (*lent.values(), *own) for wave in found]
        for number in range(1, per_person + 1):
            rng = np.random.default_rng([seed, zlib.crc32(person.encode()), number])
            row = _write_episode(material, artefacts, out, number, rng)
            yield row | {"artefact_donors": " ".join([person, *donors])}
        log.info("%s: %d episodes.", person, per_person)


def _write_episode(
    material: SourceEeg, artefacts: Sequence[Signal], out: Path, number: int, rng: np.random.Generator
) -> dict[str, Any]:
    plan = EpisodePlan.draw(rng)
    uv, ended_s = mix(material, artefacts, plan, rng)
    onset_s, duration_s = ended_s + plan.suppression_s, uv.shape[1] / RATE_HZ
    subject = _subject(material.person)
    stem = out / subject / "ses-01" / "eeg" / f"{subject}_ses-01_task-semisynthetic_run-{number:02d}"
    write_edf(Path(f"{stem}_eeg.edf"), StreamInfo(SEMI_SYNTHETIC, RATE_HZ, material.pairs), uv)
    labels = (
        Annotation(0.0, ended_s, "sz"),
        Annotation(ended_s, plan.suppression_s, "suppression"),
        Annotation(onset_s, duration_s - onset_s, "postictal"),
    )
    write_events(Path(f"{stem}_events.tsv"), labels, duration_s=duration_s)
    return {
        "file": f"{stem.name}_eeg.edf",
        "participant_id": material.person,
        "source": f"{SEMI_SYNTHETIC} {material.source}",
        "slow_activity_from": "postictal" if material.postictal else "slowed background",
        **asdict(plan),
    }


def _subject(person: str) -> str:
    """A name that BIDS allows. `recordings.tsv` holds the person's original one."""
    plain = re.sub(r"[^A-Za-z0-9]", "", person)
    return f"sub-{plain}" if plain == person else f"sub-{plain}{zlib.crc32(person.encode()):08x}"


def _describe(out: Path, rows: Sequence[dict[str, Any]], seed: int) -> None:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([spreadsheet_safe(v) if isinstance(v, str) else v for v in row.values()] for row in rows)
    write_atomically(out / "recordings.tsv", text.getvalue())
    description = {
        "Name": "Semi-synthetic postictal episodes",
        "BIDSVersion": "1.9.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "edge-episodes", "Version": str(FORMAT_VERSION), "Seed": seed}],
        "Description": "Real EEG, rearranged and rescaled. Nobody had these episodes. The licences and "
        "credits of the source recordings apply.",
    }
    write_json(out / "dataset_description.json", description)
