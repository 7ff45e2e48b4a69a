"""Semi-synthetic episodes: real EEG, rearranged into a seizure, suppression and a return at a known time.

The signal is gathered from each person's recordings, mixed to a random plan, and written as SzCORE files.
"""

import csv
import io
import logging
import math
import re
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from edge.labels import Entry, write_events
from edge.recordings import Annotation, spreadsheet_safe, write_edf
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.preprocessing import RATE_HZ, Filters
from edge.support.files import write_atomically, write_json
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo
from train.data.augment import log_uniform
from train.postictal.labels import SEMI_SYNTHETIC

FORMAT_VERSION = 1
log = logging.getLogger(__name__)

Signal = NDArray[np.float64]

SHORTEST_S = 11
_SEIZURE_END_S = 30
_LONGEST_STRETCH_S = 120
_MOST_STRETCHES = 24
_MOST_TRANSIENTS = 200
_TRANSIENT_RATIO = 8
_WIDE = Filters(highpass_hz=0.2, lowpass_hz=70.0)
_SLOW_BAND = signal.butter(2, (1, 8), "bandpass", fs=RATE_HZ, output="sos")
_ORDINARY = ("bckg", "interictal", "preictal")

RETURNS = ("abrupt", "gradual", "bursts")

_DEPTHS_UV = ((0.5, 1.8), (1.8, 9.0), (9.0, 18.0))  # the clinical rule; between; real attenuation
_DEPTH_SHARES = (0.25, 0.3, 0.45)
_LEAST_RETURN_UV = 14.0
_LEAST_CONTRAST = 2.0
_MOST_RETURN_UV = 75.0
_BLEND = RATE_HZ // 2
_PIECE_S = (4, 9)
_ONSET_IN_RAMP = 0.2
_MUSCLE_BAND = signal.butter(3, 20, "highpass", fs=RATE_HZ, output="sos")
_MUSCLE_SKIRT = signal.butter(1, 8, "highpass", fs=RATE_HZ, output="sos")


@dataclass(frozen=True, eq=False)
class SourceEeg:
    """Stretches of shape (pairs, samples), at 200 Hz."""

    person: str
    source: str
    pairs: tuple[str, ...]
    seizure_ends: Sequence[Signal]
    postictal: Sequence[Signal]
    background: Sequence[Signal]


@dataclass(frozen=True)
class EpisodePlan:
    """Levels are the median RMS of a second: at 1 to 8 Hz for the brain, and over all for muscle."""

    suppression_s: float
    slow_s: float
    suppression_uv: float
    slow_uv: float
    returning: str
    ramp_s: float
    muscle_uv: float
    pulse_uv: float
    movements_a_minute: float

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Self:
        depth = int(rng.choice(len(_DEPTHS_UV), p=_DEPTH_SHARES))
        suppression_uv = log_uniform(rng, *_DEPTHS_UV[depth])
        returning = str(rng.choice(RETURNS))
        clean = rng.random() < (0.6 if depth == 0 else 0.15)
        least_uv = max(_LEAST_RETURN_UV, _LEAST_CONTRAST * suppression_uv)
        return cls(
            suppression_s=round(log_uniform(rng, 12, 75), 2),
            slow_s=round(rng.uniform(18, 28)),
            suppression_uv=round(suppression_uv, 2),
            slow_uv=round(log_uniform(rng, least_uv, _MOST_RETURN_UV), 1),
            returning=returning,
            ramp_s=round(rng.uniform(0.3, 1) if returning == "abrupt" else rng.uniform(4, 12), 1),
            muscle_uv=0 if clean or rng.random() < 0.2 else round(log_uniform(rng, 3, 70), 1),
            pulse_uv=0 if clean or rng.random() < 0.6 else round(log_uniform(rng, 5, 40), 1),
            movements_a_minute=0 if clean else round(log_uniform(rng, 1, 20), 1),
        )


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
    with_seizures = sorted(
        p for p, theirs in people.items() if any(a.text == "sz" for e in theirs for a in e.labels)
    )
    others = sorted(people.keys() - set(with_seizures))
    for place, person in enumerate(with_seizures):
        material = gather(person, people[person])
        if material is None:
            log.info("%s is left out: too little clean signal in and outside seizures.", person)
            continue
        lent = {name: transients(people[name]) for name in others[place :: len(with_seizures)]}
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


def slow_level_uv(uv: Signal) -> float:
    """The median, over pairs and seconds, of the RMS at 1 to 8 Hz."""
    slow = signal.sosfiltfilt(_SLOW_BAND, uv)[:, : uv.shape[1] // RATE_HZ * RATE_HZ]
    return float(np.median(slow.reshape(len(uv), -1, RATE_HZ).std(axis=2)))


def gather(person: str, entries: Sequence[Entry]) -> SourceEeg | None:
    """None for someone without both a seizure and other signal on the same pairs."""
    wirings = [Wiring(entry.open().info.labels) for entry in entries]
    pairs = max((wiring.pairs() for wiring in wirings), key=len)
    kinds: dict[str, list[Signal]] = {"sz": [], "postictal": [], "ordinary": []}
    for entry, wiring in zip(entries, wirings, strict=True):
        spans = [span for span in _spans(entry) if len(kinds[span[0]]) < _MOST_STRETCHES]
        if pairs and wiring.pairs() == pairs:
            for (kind, _, _), uv in zip(spans, _read(entry, pairs, spans), strict=True):
                if uv is not None:
                    kinds[kind].append(uv)
    if not kinds["sz"] or not (kinds["postictal"] or kinds["ordinary"]):
        return None
    return SourceEeg(person, entries[0].source, pairs, kinds["sz"], kinds["postictal"], kinds["ordinary"])


def transients(entries: Sequence[Entry]) -> list[Signal]:
    """Someone's movements, blinks and electrode pops."""
    found: list[Signal] = []
    for entry in entries:
        pairs = Wiring(entry.open().info.labels).pairs()
        if not pairs or len(found) >= _MOST_TRANSIENTS:
            continue
        (uv,) = _read(
            entry, pairs, [("ordinary", 1.0, min(entry.duration_s, _LONGEST_STRETCH_S))], strict=False
        )
        if uv is not None:
            found += peaks(uv)
    return found[:_MOST_TRANSIENTS]


def peaks(uv: Signal) -> list[Signal]:
    """The 3 s about each peak that stands far above its pair's usual level, scaled to a height of 1."""
    taper = signal.windows.tukey(3 * RATE_HZ, 0.5)
    height = np.abs(uv) / (1.5 * np.median(np.abs(uv), axis=1, keepdims=True) + 1)
    half = len(taper) // 2
    places = signal.find_peaks(height.max(axis=0), _TRANSIENT_RATIO, distance=len(taper))[0]
    places = places[(places >= half) & (places + half <= uv.shape[1])]
    cuts = (uv[height[:, at].argmax(), at - half : at + half] * taper for at in places)
    return [cut / np.abs(cut).max() for cut in cuts]


def slowed(uv: Signal, factor: float) -> Signal:
    ratio = Fraction(factor).limit_denominator(8)
    stretched: Signal = signal.resample_poly(uv, ratio.numerator, ratio.denominator, axis=1)
    return stretched


def _spans(entry: Entry) -> list[tuple[str, float, float]]:
    """A kind, a start and an end for each useful stretch."""
    spans = []
    for label in entry.labels:
        if label.text == "sz":
            spans.append(("sz", max(label.onset_s, label.end_s - _SEIZURE_END_S), label.end_s))
            if not any(other.text == "postictal" for other in entry.labels) and entry.fully_labelled:
                later = [other.onset_s for other in entry.labels if other.text == "sz" and other > label]
                spans.append(("postictal", label.end_s, min([label.end_s + 60, entry.duration_s, *later])))
        elif label.text in ("postictal", *_ORDINARY):
            kind = "postictal" if label.text == "postictal" else "ordinary"
            spans.append((kind, label.onset_s, min(label.end_s, label.onset_s + _LONGEST_STRETCH_S)))
    spans = [(kind, max(start_s, 1.0), end_s) for kind, start_s, end_s in spans]  # past the filters' start-up
    return [span for span in spans if span[2] - span[1] >= SHORTEST_S]


def _read(
    entry: Entry, pairs: tuple[str, ...], spans: Sequence[tuple[str, float, float]], *, strict: bool = True
) -> list[Signal | None]:
    """Each span's pairs, or None where it is too short or (if strict) too faulty. Memory stays bounded."""
    if not spans:
        return []
    recording = entry.open()
    try:
        path = SignalPath(recording.info, pairs, _WIDE)
    except InputError:
        return [None] * len(spans)
    bounds = [(math.ceil(start_s * RATE_HZ), math.floor(end_s * RATE_HZ)) for _, start_s, end_s in spans]
    parts: list[list[Signal]] = [[np.zeros((len(pairs), 0))] for _ in spans]
    good, done = [np.zeros(0)], 0
    for _ in path.follow(recording.blocks()):
        reached = path.filtered_uv.count
        for (start, stop), theirs in zip(bounds, parts, strict=True):
            if max(start, done) < min(stop, reached):
                theirs.append(path.filtered_uv.read(max(start, done), min(stop, reached)).astype(np.float64))
        good.append(path.good.read(done // RATE_HZ, path.good.count).mean(axis=0))
        done = reached
        if done >= max(stop for _, stop in bounds):
            break
    good_share = np.concatenate(good)
    stretches: list[Signal | None] = []
    for (start, stop), theirs in zip(bounds, parts, strict=True):
        uv = np.concatenate(theirs, axis=1)
        whole = uv.shape[1] >= (SHORTEST_S - 1) * RATE_HZ
        fit = whole and (not strict or good_share[start // RATE_HZ : stop // RATE_HZ].min() >= 0.75)
        stretches.append(uv if fit else None)
    return stretches


def mix(
    material: SourceEeg, artefacts: Sequence[Signal], plan: EpisodePlan, rng: np.random.Generator
) -> tuple[Signal, float]:
    """The episode's pairs in µV, and the second at which its seizure ends.

    All layers but the slow activity continue through its onset, so no splice marks it.
    """
    seizure = _choose(material.seizure_ends, rng)
    onset = _BLEND + round(plan.suppression_s * RATE_HZ)
    samples = onset + round(plan.slow_s * RATE_HZ)
    samples += -(seizure.shape[1] - _BLEND + samples) % RATE_HZ
    seizure_free = [*material.postictal, *material.background]

    floor = _tilted(_splice(lambda n: _piece(seizure_free, n, rng), samples, rng), rng)
    after = floor * (plan.suppression_uv / slow_level_uv(floor)) * _drift(rng, samples, 0.12)
    slow = _splice(lambda n: _slow_piece(material, n, rng), samples, rng)
    # Filter out its muscle activity, which would otherwise rise at the onset and reveal it.
    slow = signal.sosfilt(signal.butter(3, rng.uniform(7, 16), fs=RATE_HZ, output="sos"), slow)
    added_uv = np.sqrt(plan.slow_uv**2 - plan.suppression_uv**2)
    after += slow * (added_uv / slow_level_uv(slow)) * _envelope(plan, onset, samples, rng)
    after += rng.normal(0, rng.uniform(0.2, 0.8), after.shape)  # the amplifier's own noise
    if plan.muscle_uv:
        after += _muscle(_splice(lambda n: _piece(seizure_free, n, rng), samples, rng), rng) * plan.muscle_uv
    if artefacts:
        after += _movements(material.pairs, artefacts, plan, samples, rng)
        after += _pulse(material.pairs, _choose(artefacts, rng), samples, rng) * plan.pulse_uv
    return _join(seizure, after), seizure.shape[1] / RATE_HZ


def _choose(choices: Sequence[Signal], rng: np.random.Generator) -> Signal:
    return choices[int(rng.integers(len(choices)))]


def _piece(stretches: Sequence[Signal], samples: int, rng: np.random.Generator) -> Signal:
    uv = _choose(stretches, rng)
    start = rng.integers(uv.shape[1] - samples + 1)
    return uv[:, start : start + samples]


def _slow_piece(material: SourceEeg, samples: int, rng: np.random.Generator) -> Signal:
    """The slowest of a few, since some postictal stretches are themselves flat or all muscle."""
    if not material.postictal:
        return slowed(_piece(material.background, samples, rng), rng.uniform(1.5, 3))[:, :samples]
    pieces = [_piece(material.postictal, samples, rng) for _ in range(3)]
    return max(pieces, key=lambda uv: float(np.median(uv.std(axis=1) / (np.diff(uv).std(axis=1) + 1e-6))))


def _splice(piece: Callable[[int], Signal], samples: int, rng: np.random.Generator) -> Signal:
    """Pieces at about one level, blended end to end. With many splices, none can mark the onset."""
    uv: Signal | None = None
    while uv is None or uv.shape[1] < samples:
        part = piece(round(rng.uniform(*_PIECE_S) * RATE_HZ))
        part = part * (rng.choice([-1, 1]) * np.exp(rng.normal(0, 0.1)) / max(slow_level_uv(part), 0.1))
        uv = part if uv is None else _join(uv, part)
    return uv[:, :samples]


def _join(first: Signal, second: Signal) -> Signal:
    angle = np.linspace(0, np.pi / 2, _BLEND)  # Sine and cosine keep the power of unrelated signals.
    blend = first[:, -_BLEND:] * np.cos(angle) + second[:, :_BLEND] * np.sin(angle)
    return np.concatenate([first[:, :-_BLEND], blend, second[:, _BLEND:]], axis=1)


def _tilted(uv: Signal, rng: np.random.Generator) -> Signal:
    """Vary the share of the slowest waves, so that a model cannot learn one spectrum as suppression."""
    low: Signal = signal.sosfilt(signal.butter(1, log_uniform(rng, 1, 6), fs=RATE_HZ, output="sos"), uv)
    return low + (uv - low) * log_uniform(rng, 0.35, 2)


def _muscle(uv: Signal, rng: np.random.Generator) -> Signal:
    """The band above 20 Hz, plus a copy shifted down: muscle in the slow band cannot be told from EEG."""
    fast: Signal = signal.sosfilt(_MUSCLE_BAND, uv)
    shifted = fast * np.cos(2 * np.pi * rng.uniform(20, 32) * np.arange(uv.shape[1]) / RATE_HZ)
    fast += rng.uniform(0.2, 1.2) * signal.sosfilt(_MUSCLE_SKIRT, shifted)
    return fast * _drift(rng, uv.shape[1], 0.5) / float(np.median(fast.std(axis=1)))


def _drift(rng: np.random.Generator, samples: int, depth: float) -> Signal:
    knots = rng.normal(0, depth, samples // (4 * RATE_HZ) + 2)
    return np.exp(np.interp(np.linspace(0, len(knots) - 1, samples), np.arange(len(knots)), knots))


def _envelope(plan: EpisodePlan, onset: int, samples: int, rng: np.random.Generator) -> Signal:
    since_s = (np.arange(samples) - onset) / RATE_HZ
    if plan.returning != "bursts":
        return np.clip(since_s / plan.ramp_s + _ONSET_IN_RAMP, 0, 1)
    envelope, at_s = np.clip((since_s - plan.ramp_s) / 0.5, 0, 1), 0.0
    while at_s < plan.ramp_s:
        length_s = rng.uniform(1, 2.5)
        burst = np.clip(np.minimum(since_s - at_s, at_s + length_s - since_s) / 0.3 + 0.5, 0, 1)
        envelope = np.maximum(envelope, burst * rng.uniform(0.7, 1.1))
        at_s += length_s + rng.uniform(0.7, 3) * (1 - 0.6 * at_s / plan.ramp_s)
    return envelope


def _pair_gains(pairs: Sequence[str], share: float, rng: np.random.Generator) -> Signal:
    """How much of an artefact each pair gets, when it falls on about this share of the electrodes."""
    ends = [pair.partition("-")[::2] for pair in pairs]  # a behind-the-ear pair has one name
    names = sorted({name for pair in ends for name in pair})
    affected = rng.random(len(names)) < share
    affected[rng.integers(len(names))] = True
    gains = dict(zip(names, affected * rng.uniform(0.3, 1, len(names)), strict=True))
    sign = rng.choice([-1, 1])
    return np.array([[sign * (gains[front] - gains[back])] for front, back in ends])


def _movements(
    pairs: Sequence[str],
    artefacts: Sequence[Signal],
    plan: EpisodePlan,
    samples: int,
    rng: np.random.Generator,
) -> Signal:
    uv = np.zeros((len(pairs), samples))
    for _ in range(rng.poisson(plan.movements_a_minute * samples / RATE_HZ / 60)):
        wave = _choose(artefacts, rng) * log_uniform(rng, 30, 300)
        at = rng.integers(samples - len(wave))
        uv[:, at : at + len(wave)] += _pair_gains(pairs, log_uniform(rng, 0.03, 0.5), rng) * wave
    return uv


def _pulse(pairs: Sequence[str], artefact: Signal, samples: int, rng: np.random.Generator) -> Signal:
    """The peak of a real transient, repeated at a heart's pace."""
    half, middle = round(log_uniform(rng, 0.04, 0.25) * RATE_HZ), len(artefact) // 2
    beat = artefact[middle - half : middle + half] * np.hanning(2 * half)
    times = np.cumsum(rng.normal(1, 0.03, samples // 50) * RATE_HZ / rng.uniform(1, 2.4)).astype(int)
    beats = np.zeros(samples)
    beats[times[times < samples]] = 1
    return _pair_gains(pairs, rng.uniform(0.05, 0.8), rng) * np.convolve(beats, beat, "same")
