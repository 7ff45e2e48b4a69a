"""A simulated night beside its signal without faults. These keys of the benchmark's JSON are released."""

from collections import Counter
from typing import Any

from tests.simulation.checks import Verdict
from tests.simulation.history import History
from tests.simulation.plan import Incident, Part

_RECOVERED_S = 45.0
_SAME_WITHIN_S = 3.0


def compare_with_clean(history: History, verdict: Verdict) -> dict[str, Any]:
    plan = history.plan
    faults = [each for each in plan.incidents if each.part is not Part.CARER]
    starts = [(at_s, event) for at_s, event in history.printed if event["state"] == "start"]
    alerts_s = [at_s for at_s, event in starts if event["event"] == "seizure"]
    told_s = [at_s for at_s, event in starts if event["priority"] != "low"]
    wrong = [each for each in faults if any(_covers(each, broken.at_s) for broken in verdict.violations)]

    def outcome(fault: Incident) -> str:
        return (
            "wrong"
            if fault in wrong
            else "reported"
            if any(_covers(fault, t) for t in told_s)
            else "harmless"
        )

    away = [
        found
        for found in history.findings
        if found.kind == "seizure"
        if not any(
            each.start_s < found.end_s and each.end_s + _RECOVERED_S > found.start_s for each in faults
        )
    ]
    outside_s = [t for t in alerts_s if not any(each.onset_s <= t <= each.end_s for each in plan.episodes)]
    false_s = [t for t in outside_s if not any(_covers(each, t) for each in plan.of("gain"))]
    return {
        "faults": Counter(map(outcome, faults)),
        "faults_wrong": [*map(str, wrong)],
        "away_from_faults": len(away),
        "of_those_as_without_faults": sum(
            any(abs(t - found.at_s) <= _SAME_WITHIN_S for t in alerts_s) for found in away
        ),
        "false_alerts_without_faults": history.totals["clean_false_alerts"],
        "false_alerts_with_faults": len(false_s),
        "false_alerts_after": {
            f"{t:.0f}": next((str(each) for each in reversed(faults) if each.start_s <= t), "no fault")
            for t in false_s
        },
        "gain_faults": len(plan.of("gain")),
        "alerts_in_gain_faults": len(outside_s) - len(false_s),
    }


def _covers(fault: Incident, at_s: float) -> bool:
    return fault.start_s <= at_s <= fault.end_s + _RECOVERED_S
