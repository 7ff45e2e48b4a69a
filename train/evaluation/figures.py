"""Figures over many judged recordings."""

import statistics
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from scipy import special

from train.data.kinds import BACKGROUND, NEGATIVES, SEIZURE, UNKNOWN
from train.evaluation.judging import Judged, JudgedSeizure, SzcoreCounts
from train.metrics import auc, auc_interval, finite

LONG_SEIZURE_S = 20
_HOURS_FOR_A_DAILY_RATE = 24

Figures = dict[str, Any]


def poisson_interval(count: int) -> tuple[float, float]:
    """The exact 95% interval of a count."""
    low = special.gammaincinv(count, 0.025) if count else 0.0
    return float(low), float(special.gammaincinv(count + 1, 0.975))


def summarize(judged: Sequence[Judged], *, with_auc: bool = True) -> Figures:
    """Without `with_auc`, the window AUC is left out. It is slow, and the same for any thresholds."""
    seizures = [seizure for recording in judged for seizure in recording.seizures]
    found = sum(seizure.found for seizure in seizures)
    merged = sum(recording.merged_false_alarms.get(kind, 0) for recording in judged for kind in NEGATIVES)
    return {
        "people": len({recording.person for recording in judged} - {None}),
        "recordings": len(judged),
        "window_auc": window_auc(judged, judged) if with_auc else None,
        "seizures": _found(seizures),
        "long_seizures": _long_seizures(judged),
        "missed_while_in_alarm": sum(seizure.already_on for seizure in seizures),
        "precision": _share(found, found + merged),
        "f1": _share(2 * found, found + merged + len(seizures)) if seizures else None,
        "false_alarms": {kind: _false_alarms(judged, kind) for kind in NEGATIVES},
        "unjudged_alarms": sum(recording.false_alarms.get(UNKNOWN, 0) for recording in judged),
        "unjudged_hours": round(sum(recording.exposure_s.get(UNKNOWN, 0) for recording in judged) / 3600, 3),
        "latency": {onset: _latency(seizures, onset) for onset in ("real", "spliced")},
        "seizures_without_onset": sum(seizure.onset is None for seizure in seizures),
        "blind_hours": round(sum(recording.blind_s for recording in judged) / 3600, 3),
    }


def brief(judged: Sequence[Judged]) -> Figures:
    """What a card says of an operating point."""
    summary, cold = summarize(judged, with_auc=False), _cold_start(judged)
    return {name: summary[name] for name in ("people", "seizures", "long_seizures", "latency")} | {
        "long_seizures_at_a_cold_start": cold and cold["long_seizures"],
        "false_alarms": summary["false_alarms"][BACKGROUND],
        "false_alarms_by_group": by_group(judged),
    }


def by_group(judged: Sequence[Judged]) -> Figures:
    """False alarms in background. A recording with no group counts under its source."""
    groups = _grouped(judged, lambda recording: recording.group or recording.source)
    rows = {
        group: {
            "people": len({recording.person for recording in theirs}),
            **_false_alarms(theirs, BACKGROUND),
        }
        for group, theirs in groups.items()
    }
    return {group: row for group, row in rows.items() if row["hours"] or row["count"]}


def break_down(judged: Sequence[Judged]) -> Figures:
    """The figures over all recordings, and for each group, person, source, kind of negative and lead-in."""
    sources = _grouped(judged, lambda recording: recording.source)
    people = _grouped(judged, lambda recording: recording.person or "unknown")
    by_person = {person: summarize(theirs) for person, theirs in people.items()}
    overall: Figures = summarize(judged) | {"window_auc_interval": _auc_interval(judged)}
    return {
        "overall": overall,
        "ended_early": ended_early(judged),
        "szcore": szcore(judged),
        "cold_start": _cold_start(judged),
        "by_group": by_group(judged),
        "by_lead_in": {
            origin: summarize(theirs, with_auc=False)
            for origin, theirs in _grouped(judged, lambda recording: recording.lead_in or "none").items()
        },
        "by_source": {source: summarize(theirs) for source, theirs in sources.items()},
        "by_negative": [
            {
                "kind": kind,
                "source": source,
                "window_auc": window_auc(judged, theirs, [kind]),
                **_false_alarms(theirs, kind),
            }
            for kind in NEGATIVES
            for source, theirs in sources.items()
            if any(kind in recording.window_scores or kind in recording.false_alarms for recording in theirs)
        ],
        "by_person": by_person,
    }


def ended_early(judged: Sequence[Judged]) -> Figures:
    """Of the seizures found, those that the monitor called ended while they went on."""
    known = [s.ended_early for recording in judged for s in recording.seizures if s.ended_early is not None]
    return {"found": len(known), "count": sum(known), "share": _share(sum(known), len(known))}


def szcore(judged: Sequence[Judged]) -> Figures | None:
    """By event and by sample, each figure's mean over the people for whom it is defined.

    Only fully labelled recordings count, with all of their time. None if there is none.
    """
    people = _grouped([each for each in judged if each.labelled_s], lambda each: each.person or each.name)

    def means(unit: str) -> Figures:
        rows = [_szcore_of_one(theirs, unit) for theirs in people.values()]
        return {name: _mean([row[name] for row in rows if row[name] is not None]) for name in rows[0]}

    return {unit: means(unit) for unit in ("event", "sample")} if people else None


def _szcore_of_one(judged: Sequence[Judged], unit: str) -> Figures:
    true, false, reference = np.sum(
        [each.szcore.get(unit, SzcoreCounts()) for each in judged], axis=0
    ).tolist()
    return {
        "sensitivity": _share(true, reference),
        "precision": _share(true, true + false),
        "f1": _share(2 * true, true + false + reference),
        "false_per_day": false / (sum(each.labelled_s for each in judged) / 86400),
    }


def window_auc(
    ictal: Sequence[Judged], negative: Sequence[Judged], kinds: Collection[str] = NEGATIVES
) -> float | None:
    """The seizure windows of some recordings against these kinds of negative window in others."""
    high = [score for recording in ictal for score in recording.window_scores.get(SEIZURE, ())]
    low = [score for each in negative for kind in kinds for score in each.window_scores.get(kind, ())]
    return finite(auc(np.repeat([1, 0], [len(high), len(low)]), np.array(high + low)))


def _cold_start(judged: Sequence[Judged]) -> Figures | None:
    cold = [recording.cold_start for recording in judged if recording.cold_start]
    return summarize(cold, with_auc=False) | {"by_group": by_group(cold)} if cold else None


def _auc_interval(judged: Sequence[Judged]) -> list[float | None] | None:
    parts = [
        (int(kind == SEIZURE), recording.person or recording.name, scores)
        for recording in judged
        for kind, scores in recording.window_scores.items()
    ]
    if len({label for label, _, _ in parts}) < 2:
        return None
    labels, people, scores = zip(*parts, strict=True)
    lengths = [len(theirs) for theirs in scores]
    numbered = np.unique(people, return_inverse=True)[1]
    interval = auc_interval(
        np.repeat(labels, lengths), np.concatenate(scores), np.repeat(numbered, lengths), draws=200
    )
    return [finite(end) for end in interval] if interval else None


def _grouped(judged: Sequence[Judged], key: Callable[[Judged], str]) -> dict[str, list[Judged]]:
    groups: dict[str, list[Judged]] = {}
    for recording in sorted(judged, key=key):
        groups.setdefault(key(recording), []).append(recording)
    return groups


def _share(part: int, whole: int) -> float | None:
    return finite(part / whole) if whole else None


def _found(seizures: Sequence[JudgedSeizure]) -> Figures:
    found = sum(seizure.found for seizure in seizures)
    return {"count": len(seizures), "found": found, "sensitivity": _share(found, len(seizures))}


def _long_seizures(judged: Sequence[Judged]) -> Figures:
    people = _grouped([each for each in judged if each.seizures], lambda each: each.person or "unknown")
    long = [
        [s for each in theirs for s in each.seizures if s.duration_s >= LONG_SEIZURE_S]
        for theirs in people.values()
    ]
    shares = [sum(seizure.found for seizure in theirs) / len(theirs) for theirs in long if theirs]
    return _found([seizure for theirs in long for seizure in theirs]) | {"mean_over_people": _mean(shares)}


def _mean(values: Sequence[float]) -> float | None:
    return finite(statistics.fmean(values)) if values else None


def _false_alarms(judged: Sequence[Judged], kind: str) -> Figures:
    count = sum(recording.false_alarms.get(kind, 0) for recording in judged)
    hours = sum(recording.exposure_s.get(kind, 0) for recording in judged) / 3600
    alarmed_hours = sum(recording.alarmed_s.get(kind, 0) for recording in judged) / 3600
    return {
        "count": count,
        "merged": sum(recording.merged_false_alarms.get(kind, 0) for recording in judged),
        "hours": round(hours, 3),
        "per_hour": finite(count / hours, 3) if hours else None,
        "per_hour_interval": [finite(end / hours, 3) for end in poisson_interval(count)] if hours else None,
        "share_of_time": finite(alarmed_hours / hours) if hours else None,
        "per_day": finite(24 * count / hours, 2) if hours >= _HOURS_FOR_A_DAILY_RATE else None,
    }


def _latency(seizures: Sequence[JudgedSeizure], onset: str) -> Figures:
    tried = [seizure.latency_s for seizure in seizures if seizure.onset == onset]
    latencies_s = [latency_s for latency_s in tried if latency_s is not None]
    quartiles_s = np.percentile(latencies_s, [25, 50, 75]).round(1).tolist() if latencies_s else None
    return {
        "seizures": len(tried),
        "found": len(latencies_s),
        "median_s": quartiles_s and quartiles_s[1],
        "quartiles_s": quartiles_s and quartiles_s[::2],
    }
