"""Simulated nights of the whole monitor: python -m tests.simulation.soak --nights 30 --hours 8

Each seed gives one night: a board, its synthetic EEG, the faults and a carer. The night is played against the
real edge-run on a simulated clock, and then checked. A broken promise is printed with the command that
replays it, and the exit status is 1.
"""

import json
import sys
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import click

from edge.support.files import write_json
from tests.simulation.checks import Promise, judge
from tests.simulation.history import timeline
from tests.simulation.mutations import MUTATIONS
from tests.simulation.night import simulate
from tests.simulation.plan import Part, plan_night

FORMAT_VERSION = 3
_ALARMS = {
    "seizure": "Seizures",
    "prolonged_seizure": "Prolonged seizures",
    "prolonged_suppression": "Prolonged suppressions",
}
_OUTCOMES = {
    "raised": "raised",
    "warned": "a warning instead",
    "muted": "a warning that the carer had muted",
    "not running": "lost to a restart",
    "untold": "untold",
}

Result = dict[str, Any]


def run_night(seed: int, hours: float, *, mutation: str | None = None, trace: bool = False) -> Result:
    plan, began_s = plan_night(seed, hours * 3600), time.process_time()
    with TemporaryDirectory(prefix="eeg-edge-soak-") as folder, MUTATIONS.get(mutation, nullcontext)():
        history = simulate(plan, Path(folder))
        verdict = judge(history)
    if trace:
        for at_s, text in sorted(timeline(history), key=lambda line: line[0]):
            click.echo(f"{at_s:9.2f}  {text}", err=True)
    alarms_s = [
        at_s for at_s, each in history.printed if (each["event"], each["state"]) == ("seizure", "start")
    ]
    return {
        "format_version": FORMAT_VERSION,
        "seed": seed,
        "hours": hours,
        "boards": {plan.board: 1},
        "faults_by_part": Counter(each.part.name.lower() for each in plan.incidents),
        "restarts": Counter(run.ended_by for run in history.runs[:-1]),
        "seizures": len(plan.episodes),
        "false_alarms": sum(
            not any(each.onset_s <= t <= each.end_s for each in plan.episodes) for t in alarms_s
        ),
        **{key: int(history.totals[key]) for key in ("samples", "lost_samples", "hops")},
        "checked": verdict.counts,
        "worst": verdict.worst,
        "broken": Counter(each.promise.value for each in verdict.violations),
        "violations": [f"Seed {seed}, {each}" for each in verdict.violations],
        "cpu_s": round(time.process_time() - began_s),
    }


def pooled(results: Sequence[Result]) -> Result:
    total: Result = {"nights": len(results)}
    for key, first in results[0].items():
        values = [each[key] for each in results]
        if isinstance(first, dict):
            pool = max if key == "worst" else sum
            names = sorted({name for each in values for name in each})
            total[key] = {name: round(pool(each.get(name, 0) for each in values), 2) for name in names}
        elif key not in ("format_version", "seed"):
            total[key] = sum(values, type(first)())
    return total | {"passed": not total["violations"]}


def table(total: Result) -> str:
    checked, worst, faults = (Counter(total[key]) for key in ("checked", "worst", "faults_by_part"))

    def listed(counts: dict[str, int]) -> str:
        return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items() if count)

    rows = {
        "Nights": f"{total['nights']}, {total['hours']:g} h in all: {listed(total['boards'])}",
        "Faults": listed(
            {part.name.lower(): faults[part.name.lower()] for part in Part if part != Part.CARER}
        ),
        "Restarts among them": listed(total["restarts"]),
        "The carer's actions": f"{faults['carer']:,}",
    }
    for kind, title in _ALARMS.items():
        outcomes = {text: checked[f"{kind} {outcome}"] for outcome, text in _OUTCOMES.items()}
        rows[f"{title} found without faults"] = f"{sum(outcomes.values())}: {listed(outcomes)}"
    rows |= {
        "Latest alarm, against no faults": f"{worst['late_s']:.0f} s later with a sound signal, "
        f"{worst['late_with_faults_s']:.0f} s after its faults or a restart",
        "Seizure alarms outside an episode": total["false_alarms"],
        "Minutes mostly blind": f"{checked['blind minutes']:,}",
        "Alarms and warnings delivered": f"{checked['deliveries']:,}",
        "Longest wait for an able receiver": f"{worst['high_wait_s']:.0f} s for an alarm, "
        f"{worst['medium_wait_s']:.0f} s for a warning",
        "Alarms about the wearer": f"{checked['wearer alarms']}, and {checked['restarts with an alarm']} "
        "times one was unanswered at a restart",
        "Heartbeats": f"{checked['heartbeats']:,}",
        "Second monitors started": checked["second monitors"],
        "Recordings reviewed": f"{checked['reviews']}: {checked['monitored_s'] / 3600:.1f} h monitored and "
        f"{checked['blind_s'] / 3600:.1f} h blind",
        "Nights added up across their restarts": checked["whole nights"],
        "The review's largest error": f"{worst['review_error_s']:.1f} s",
        "Memory that the monitor's objects held": f"{worst['memory_mb']:.1f} MB at most, and "
        f"{worst['growth_mb']:.1f} MB of growth at rest",
        "Longest queue": f"{worst['longest_queue']:,.0f}",
        **{f"**Broken: {promise}**": total["broken"].get(promise, 0) for promise in Promise},
        "CPU time": f"{total['cpu_s'] / total['nights']:.0f} s a night",
    }
    return "\n".join(["| | |", "|---|---|", *(f"| {name} | {value} |" for name, value in rows.items())])


def _stored(path: Path) -> Result | None:
    try:
        result = json.loads(path.read_text())
        return result if result["format_version"] == FORMAT_VERSION else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


@click.command(help=__doc__)
@click.option(
    "--hours", type=click.FloatRange(0.1, 240), default=24.0, show_default=True, help="Of each night."
)
@click.option("--seed", type=click.IntRange(min=0), default=0, help="That of the first night.")
@click.option("--nights", type=click.IntRange(min=1), default=1, show_default=True)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep each night's result here, and skip the nights that are there. Empty it when the code changes.",
)
@click.option("--table", "as_table", is_flag=True, help="Print a Markdown table instead of JSON.")
@click.option("--trace", is_flag=True, help="Print all that happens to stderr.")
@click.option("--mutation", type=click.Choice(MUTATIONS), help="Put a known fault back, to see it caught.")
def main(
    hours: float, seed: int, nights: int, out: Path | None, as_table: bool, trace: bool, mutation: str | None
) -> None:
    results = []
    for each in range(seed, seed + nights):
        path = out and out / f"seed-{each}-{hours!r}h{f'-{mutation}' if mutation else ''}.json"
        result = _stored(path) if path and not trace else None
        if result is None:
            result = run_night(each, hours, mutation=mutation, trace=trace)
            if path:
                write_json(path, result)
        flags = f"--seed {each} --hours {hours!r}{f' --mutation {mutation}' if mutation else ''}"
        failure = [*result["violations"], f"Replay it with: python -m tests.simulation.soak {flags} --trace"]
        click.echo("\n".join(failure) if result["violations"] else f"Seed {each} passed.", err=True)
        results.append(result)
    total = pooled(results)
    click.echo(table(total) if as_table else json.dumps(total, indent=1))
    sys.exit(not total["passed"])


if __name__ == "__main__":
    main()
