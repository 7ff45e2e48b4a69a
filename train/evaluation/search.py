"""Ranks the left-right symmetric montages of some number of electrodes.

The people are dealt into two halves. Each half chooses a montage and its threshold, and the other half
measures that choice. To be quick, one pass scores every pair alone, and a montage is taken to score as its
highest pair. Only the best few by that estimate are run through the monitor.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from edge.labels import Entry
from edge.model import Model
from edge.model.scorer import Scorer
from edge.recordings import ReadOptions
from edge.signal.montage import Wiring
from edge.signal.path import SignalPath
from edge.signal.placements import nominal_pairs, placement_pairs
from edge.signal.preprocessing import RATE_HZ
from firmware_bridge.errors import InputError
from train.data.kinds import BACKGROUND, kinds_at
from train.evaluation import text
from train.evaluation.detectors import Floats
from train.evaluation.evaluating import FORMAT_VERSION, has_learnt_from
from train.evaluation.figures import LONG_SEIZURE_S, Figures, brief
from train.evaluation.harness import Case, cases_of, judge_placements
from train.evaluation.judging import EARLY_S, LATE_S, Judged, labelled_seizures
from train.evaluation.operating_points import (
    CANDIDATES,
    FALSE_ALARMS_AN_HOUR,
    choose_candidates,
    detectors_for,
    never_alerting,
)
from train.training.dataset import Folders, find_entries

_TWINS = ("Fp1,Fp2", "F7,F8", "F3,F4", "T7,T8", "C3,C4", "P7,P8", "P3,P4", "O1,O2")
_SHORTLIST = 3
"""The montages that each half has run through the monitor."""
_LEAST_ALLOWING = 0.9  # One recording with few channels must not rule out every other montage.
_STEP_S = 2.0
_TIE_BREAK = 1e-3  # Of montages that find the same seizures, the one that scores them higher wins.
log = logging.getLogger(__name__)

People = Collection[str | None]


@dataclass(frozen=True, eq=False)
class _Peaks:
    """One recording's highest estimated scores, with a column for each montage."""

    person: str | None
    in_seizures: Floats
    """A row for each seizure."""
    durations_s: Sequence[float]
    in_background: Floats
    background_s: float


def search_montages(
    data: Folders,
    models: Sequence[Model],
    electrodes: int,
    *,
    sensitivity: str = "standard",
    everyone: bool = False,
    read_options: ReadOptions | None = None,
) -> Figures:
    """What `edge-evaluate --search --json` prints. The first model that never saw a person scores them."""
    if electrodes % 2 or not 4 <= electrodes <= 2 * len(_TWINS):
        raise InputError(f"--search takes an even number of electrodes from 4 to {2 * len(_TWINS)}.")
    for model in models:
        if model.card.task != "seizure" or not (model.card.inputs.any_pairs and model.card.stages):
            raise InputError(
                f"--search needs a seizure model that takes any pairs and streams, which {model.name} is not."
            )
    scored: dict[Model, list[Entry]] = defaultdict(list)
    for entry in find_entries(data, read_options or ReadOptions()):
        unseen = [model for model in models if not has_learnt_from(model.card.training, entry)]
        if unseen or everyone:
            scored[(unseen or models)[0]].append(entry)
    everything = [entry for theirs in scored.values() for entry in theirs]
    pairs = _pairs_by_recording(everything, electrodes)
    halves = _halves(list(pairs))
    montages = list(next(iter(pairs.values())))

    log.info("Estimating %d montages on %d recordings.", len(montages), len(pairs))
    peaks = [
        _estimate(model, case, pairs[case.entry])
        for model, entries in scored.items()
        for case in cases_of(entries)
        if case.entry in pairs
    ]
    shortlists = [
        [montages[at] for at in np.argsort(-_merits(peaks, half, sensitivity), kind="stable")[:_SHORTLIST]]
        for half in halves
    ]
    judged: dict[str, list[Judged]] = {name: [] for shortlist in shortlists for name in shortlist}
    log.info("Running the best %d through the monitor.", len(judged))
    for model, entries in scored.items():
        detectors = detectors_for(never_alerting(model, model.card.thresholds.second_look), list(judged))
        for name, theirs in judge_placements(detectors, entries, CANDIDATES, only=pairs).items():
            judged[name] += theirs
    return {
        "format_version": FORMAT_VERSION,
        "electrodes": electrodes,
        "sensitivity": sensitivity,
        "montages_tried": len(montages),
        "unseen_only": not any(
            has_learnt_from(m.card.training, e) for m, theirs in scored.items() for e in theirs
        ),
        **_cross_fitted(judged, halves, shortlists, sensitivity),
    }


def _pairs_by_recording(entries: Sequence[Entry], electrodes: int) -> dict[Entry, dict[str, tuple[str, ...]]]:
    """The montages that most recordings with seizures allow, and their pairs in each that has them all."""
    montages = [",".join(twins) for twins in combinations(_TWINS, electrodes // 2)]
    montages = [name for name in montages if len(Wiring(nominal_pairs(name)).electrodes) == electrodes]
    labels = {entry: entry.open().info.labels for entry in entries}
    pairs = {
        each: {name: placement_pairs(Wiring(each), name) for name in montages}
        for each in set(labels.values())
    }
    ictal = [labels[entry] for entry in entries if labelled_seizures(entry)]
    allowing = {name: sum(bool(pairs[each][name]) for each in ictal) for name in montages}
    kept = [name for name in montages if allowing[name] >= _LEAST_ALLOWING * max(allowing.values())]
    return {
        entry: {name: pairs[each][name] for name in kept}
        for entry, each in labels.items()
        if all(pairs[each][name] for name in kept)
    }


def _halves(entries: Sequence[Entry]) -> tuple[People, People]:
    """Dealt in turn, so that both have as many people with seizures, and of each source."""
    ictal = {entry.person for entry in entries if labelled_seizures(entry)}
    if len(ictal) < 2:
        raise InputError(
            "--search needs seizures on that many electrodes, from two people whom the model never saw. "
            "Give more recordings, or a cross-validation's models with --folds."
        )
    sources = {entry.person: entry.source for entry in entries}
    people = sorted(sources, key=lambda person: (person not in ictal, sources[person], person or ""))
    return set(people[::2]), set(people[1::2])


def _estimate(model: Model, case: Case, montages: Mapping[str, Sequence[str]]) -> _Peaks:
    pairs = list(dict.fromkeys(pair for theirs in montages.values() for pair in theirs))
    t, alone = _pairs_alone(model, case, pairs)
    scores = np.stack(
        [alone[:, [*map(pairs.index, theirs)]].max(axis=1) for theirs in montages.values()], axis=1
    )
    seizures, ordinary = labelled_seizures(case.entry), kinds_at(case.entry, t) == BACKGROUND
    for seizure in seizures:
        ordinary &= (t < seizure.onset_s - EARLY_S) | (t > seizure.end_s + LATE_S)
    during = [scores[(t > s.onset_s) & (t <= s.end_s + _STEP_S)].max(axis=0, initial=0) for s in seizures]
    return _Peaks(
        case.entry.person,
        np.reshape(during, (-1, len(montages))),
        [seizure.duration_s for seizure in seizures],
        scores[ordinary].max(axis=0, initial=0),
        _STEP_S * int(ordinary.sum()),
    )


def _pairs_alone(model: Model, case: Case, pairs: Sequence[str]) -> tuple[Floats, Floats]:
    """Times after the lead-in, and the score that each pair would get alone: (times, pairs)."""
    model = never_alerting(model, None)
    inputs = replace(model.card.inputs, join_pairs=False)
    path = SignalPath(case.recording.info, pairs, inputs.filters)
    scorer = Scorer(replace(model, card=replace(model.card, inputs=inputs)), path)
    step, lead_in_hops = max(1, round(_STEP_S / inputs.hop_s)), math.ceil(case.lead_in_s / inputs.hop_s)
    hop, t, alone = scorer.first_hop, [], []
    for _ in path.follow(case.stream()):
        while hop < (stop := path.filtered_uv.count // scorer.hop_samples + 1):
            first, hop = hop, min(stop, max(hop + step, lead_in_hops))
            latest = scorer.score(first, hop)[-1, 0]
            if hop > lead_in_hops and not math.isnan(latest) and (each := scorer.influence(1)) is not None:
                t.append((hop - 1) * scorer.hop_samples / RATE_HZ - case.lead_in_s)
                alone.append(each[:, 0])
    return np.array(t), np.reshape(alone, (-1, len(pairs)))


def _merits(peaks: Sequence[_Peaks], people: People, sensitivity: str) -> Floats:
    """Each montage's share of long seizures, averaged over people and thresholds near the allowed rate."""
    theirs = [each for each in peaks if each.person in people]
    allowed = FALSE_ALARMS_AN_HOUR[sensitivity] * sum(each.background_s for each in theirs) / 3600
    highest = -np.sort([-each.in_background for each in theirs], axis=0)
    thresholds = highest[int(allowed / 2) : int(2 * allowed) + 1]
    long_s = min(LONG_SEIZURE_S, max(duration_s for each in theirs for duration_s in each.durations_s))
    found: dict[str | None, list[Floats]] = defaultdict(list)
    for each in theirs:
        for peak, duration_s in zip(each.in_seizures, each.durations_s, strict=True):
            if duration_s >= long_s:
                found[each.person].append((peak > thresholds).mean(axis=0) + _TIE_BREAK * peak)
    merits: Floats = np.mean([np.mean(shares, axis=0) for shares in found.values()], axis=0)
    return merits


def _cross_fitted(
    judged: Mapping[str, Sequence[Judged]],
    halves: Sequence[People],
    shortlists: Sequence[Sequence[str]],
    sensitivity: str,
) -> Figures:
    def merit(figures: Figures) -> tuple[float, int, int]:
        found = figures["long_seizures"]["mean_over_people"] or 0.0
        return found, figures["seizures"]["found"], -figures["false_alarms"]["count"]

    measured: dict[str, list[Judged]] = defaultdict(list)
    choices, chosen_measured = [], []
    for half, shortlist in zip(halves, shortlists, strict=True):
        own, others = {}, {}
        for name, theirs in judged.items():
            choosing = [each for each in theirs if each.person in half]
            candidate = choose_candidates(choosing)[sensitivity]
            own[name] = brief([each.at(candidate) for each in choosing]) | {"on": CANDIDATES[candidate].on}
            others[name] = [each.at(candidate) for each in theirs if each.person not in half]
            measured[name] += others[name]
        _, best = max((merit(own[name]), name) for name in shortlist)
        choices.append({"montage": best, "on": own[best]["on"], **brief(others[best])})
        chosen_measured += others[best]
    ranking = [{"montage": name, **brief(theirs)} for name, theirs in measured.items()]
    return {
        "choices": choices,
        "both_choices": brief(chosen_measured),
        "ranking": sorted(ranking, key=merit, reverse=True),
    }


def describe_search(figures: Figures) -> str:
    def table(title: str, montages: Sequence[Figures]) -> str:
        return text.table([{title: each["montage"], **text.detection_cells(each)} for each in montages])

    parts = [
        "{montages_tried} symmetric montages of {electrodes} electrodes, sensitivity {sensitivity}.".format(
            **figures
        ),
        "Too good: the model trained or validated on some of these people." * (not figures["unseen_only"]),
        "What each half of the people chose, measured on the other half:",
        table("Chosen", [*figures["choices"], {"montage": "both halves", **figures["both_choices"]}]),
        "The shortlist on everyone, each half at the other's threshold. The first is picked on these same "
        "people, so expect the figure of both halves from it:",
        table("Montage", figures["ranking"]),
        "Each recording follows a lead-in of the same person's EEG, so it is semi-synthetic.",
    ]
    return "\n\n".join(filter(None, parts))
