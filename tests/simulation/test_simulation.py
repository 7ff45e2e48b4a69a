"""A few short nights of the whole monitor, and proof that each check can fail."""

import json
from contextlib import ExitStack
from itertools import count

import pytest
from click.testing import CliRunner

from benchmarks import soak
from tests.simulation.checks import Promise, judge
from tests.simulation.mutations import MUTATIONS
from tests.simulation.night import simulate
from tests.simulation.plan import RESTARTS, Episode, Incident, Plan, plan_night

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")  # from Apprise

HOURS = 0.2
RELEASED_KEYS = """
    hours faults faults_wrong seizures found_without_faults found_with_faults away_from_faults
    of_those_as_without_faults false_alerts_without_faults false_alerts_with_faults false_alerts_after
    gain_faults alerts_in_gain_faults exceptions t_drift_s memory_after_first_hour_mb memory_growth_mb
    samples lost_samples hops cpu_s passed
""".split()


@pytest.mark.parametrize(
    ("mutation", "seed", "complaint"),
    [
        # A plan depends on its seed alone. If `plan_night` changes, choose seeds with these faults again.
        ("blind-between-gaps", 117, "of the last minute were blind"),  # 0.6 s lost every 11.5 s
        ("forgotten-episode", 76, "there is a prolonged_suppression alarm now"),  # a kill in the suppression
        ("refused-goes-last", 82, "seizure waited"),  # an HTTP 500 from a receiver with a backlog
    ],
)
def test_a_night_passes_and_fails_without_its_fix(mutation, seed, complaint):
    sound = soak.run_night(seed, HOURS)
    assert not sound["violations"], f"Replay: python -m benchmarks.soak --seed {seed} --hours {HOURS} --trace"
    assert sound["found_without_faults"] == 1
    assert sound["checked"]["deliveries"] > 0
    broken = soak.run_night(seed, HOURS, mutation=mutation)
    assert any(complaint in each for each in broken["violations"]), broken["violations"]


def test_the_other_checks_can_fail(tmp_path):
    complaints = {
        "pause-mutes-all": "seizure is muted, and nobody muted it",
        "forgotten-alarms": "has gone unacknowledged",
        "shared-state-folder": "a second monitor was let into",
        "gaps-not-recorded": "monitored or blind, and the truth is",
        "leak": "it has grown by",
    }
    incidents = [("stall", 20, 20), ("pause", 45, 60), ("kill", 120, 5), ("second_monitor", 130, 1)]
    episode = Episode(50, (("seizure", 65),))
    plan = Plan(0, 900, "cyton", 1.0, (episode,), tuple(Incident(*each) for each in incidents))
    with ExitStack() as stack:
        for name in complaints:
            stack.enter_context(MUTATIONS[name]())
        violations = judge(simulate(plan, tmp_path)).violations
    found = "\n".join(map(str, violations))
    assert [name for name, complaint in complaints.items() if complaint not in found] == [], found
    assert {each.promise for each in violations} >= set(Promise) - {Promise.NO_DEFECT}


def test_a_seed_replays_exactly(tmp_path):
    plan = next(plan for seed in count() if (plan := plan_night(seed, 360)).of(*RESTARTS))
    timelines = []
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        lines = soak.timeline(simulate(plan, tmp_path / name))
        timelines.append([(at_s, text.replace(str(tmp_path / name), "")) for at_s, text in lines])
    assert timelines[0] == timelines[1]


def test_the_benchmark_resumes_and_prints_how_to_replay_a_failure(tmp_path):
    arguments = ["--hours", "0.1", "--seed", "3", "--out", str(tmp_path)]
    first = CliRunner().invoke(soak.main, arguments)
    assert json.loads(first.stdout)["passed"], first.stderr
    assert set(json.loads(first.stdout)) >= set(RELEASED_KEYS)
    (kept,) = tmp_path.iterdir()
    kept.write_text(json.dumps(json.loads(kept.read_text()) | {"violations": ["It broke."]}))
    again = CliRunner().invoke(soak.main, [*arguments, "--table"])
    assert again.exit_code == 1
    assert "| Nights | 1, 0.1 h in all" in again.stdout
    assert "python -m benchmarks.soak --seed 3 --hours 0.1 --trace" in again.stderr
