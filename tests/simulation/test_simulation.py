"""A few short nights of the whole monitor, and proof that each check can fail."""

from contextlib import ExitStack
from itertools import count

import pytest

from tests.simulation.checks import Promise, judge
from tests.simulation.history import timeline
from tests.simulation.mutations import MUTATIONS
from tests.simulation.night import simulate
from tests.simulation.plan import RECEIVERS, RESTARTS, Episode, Incident, Plan, plan_night

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")  # from Apprise

SEIZURE = Episode(200, (("seizure", 65), ("slow", 45)))
SUPPRESSION = Episode(200, (("seizure", 65), ("suppression", 120), ("slow", 45)))
RAIL_AFTER_THE_SEIZURE = [Incident("acknowledge", 315, 0), Incident("rail", 330, 40)]
# A restless carer fills an outbox. Its receiver comes back slow, and at first refuses each alarm.
BACKLOG = [
    Incident("unreachable", 30, 130),
    *(Incident("pause", 35 + 4 * number, 2) for number in range(30)),
    Incident("slow_answers", 160, 160, value=6),
    Incident("server_errors", 200, 120),
]


def night_of(episode, *incidents, duration_s=460):
    incidents = sorted(incidents, key=lambda each: each.start_s)
    return Plan(0, duration_s, "cyton", 1.0, (episode,) if episode else (), tuple(incidents))


def verdict_on(plan, folder):
    folder.mkdir()
    return judge(simulate(plan, folder))


@pytest.mark.parametrize(
    ("mutation", "plan", "complaint"),
    [
        (
            "blind-between-gaps",
            night_of(SEIZURE, Incident("dropouts", 160, 160, value=11.5)),
            "minute were blind",
        ),
        (
            "forgotten-episode",
            night_of(SUPPRESSION, Incident("kill", 285, 5)),
            "a prolonged_suppression alarm now",
        ),
        ("refused-goes-last", night_of(SEIZURE, *BACKLOG), "seizure waited"),
        (
            "blind-heartbeat",
            night_of(None, Incident("rail", 30, 150), duration_s=220),
            "a heartbeat was sent",
        ),
        *(
            ("loss-is-equipment", night_of(SEIZURE, muting, *RAIL_AFTER_THE_SEIZURE), complaint)
            for muting, complaint in [
                (Incident("pause", 320, 100), "signal_lost is muted"),
                (Incident("standby", 320, 100), "signal_lost is muted"),
                (Incident("low_quota", 320, 100, value=40), "signal_lost waited"),
            ]
        ),
        (
            "defect-is-equipment",
            night_of(
                SEIZURE,
                Incident("acknowledge", 316, 0),
                Incident("standby", 320, 100),
                Incident("defect", 330, 2),
                Incident("loop_stuck", 350, 40),
            ),
            "monitor_stalled after a seizure counts as equipment",
        ),
        (
            "long-standby",
            night_of(None, Incident("standby", 40, 3700), Incident("rail", 50, 3650), duration_s=3800),
            "signal_lost is muted",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_night_passes_and_fails_without_its_fix(mutation, plan, complaint, tmp_path):
    sound = verdict_on(plan, tmp_path / "sound")
    assert not sound.violations, "\n".join(map(str, sound.violations))
    assert sum(count for name, count in sound.counts.items() if name.startswith("seizure ")) == len(
        plan.episodes
    )
    assert sound.counts["deliveries"] > 0
    assert sound.counts["heartbeats"] > 0
    with MUTATIONS[mutation]():
        broken = verdict_on(plan, tmp_path / "broken")
    assert any(complaint in str(each) for each in broken.violations), broken.violations


def test_the_other_checks_can_fail(tmp_path):
    complaints = {
        "pause-mutes-all": "seizure is muted, and nobody muted it",
        "forgotten-alarms": "has gone unacknowledged",
        "shared-state-folder": "a second monitor was let into",
        "gaps-not-recorded": "monitored or blind, and the truth is",
        "leak": "it has grown by",
        "rehearsal-is-wearer": "a rehearsal changed the wearer's",
        "damage-unnoticed": "with events.jsonl deleted, the review shows other",
        "cap-takes-episodes": "the size cap took more",
        "one-burst": "the speaker missed",
    }
    incidents = [("stall", 20, 20), ("pause", 45, 60), ("kill", 120, 5), ("second_monitor", 130, 1)]
    incidents += [("rehearsal", 340, 20)]
    episode = Episode(50, (("seizure", 65),))
    plan = Plan(0, 900, "cyton", 1.0, (episode,), tuple(Incident(*each) for each in incidents))
    with ExitStack() as stack:
        for name in complaints:
            stack.enter_context(MUTATIONS[name]())
        violations = judge(simulate(plan, tmp_path)).violations
    found = "\n".join(map(str, violations))
    assert [name for name, complaint in complaints.items() if complaint not in found] == [], found
    assert {each.promise for each in violations} >= set(Promise) - {Promise.NO_DEFECT}


def test_every_output_follows_a_seizure_and_a_rehearsal_leaves_no_trace(tmp_path):
    incidents = (
        Incident("unreachable", 40, 20),
        Incident("rehearsal", 80, 20),
        Incident("acknowledge", 302, 0),
    )
    history = simulate(night_of(SEIZURE, *incidents), tmp_path)
    verdict = judge(history)
    assert not verdict.violations, "\n".join(map(str, verdict.violations))
    assert verdict.counts["rehearsals"] == 1
    assert verdict.counts["damaged recordings"] == 4
    assert all(verdict.counts[f"{device} ringing_s"] > 30 for device in history.ringing)
    told = {each.receiver for each in history.attempts if each.taken and each.payload["event"] == "seizure"}
    assert told == set(RECEIVERS)


def test_a_seed_replays_exactly(tmp_path):
    plan = next(plan for seed in count() if (plan := plan_night(seed, 360)).of(*RESTARTS))
    timelines = []
    for name in ("a", "b"):
        (tmp_path / name).mkdir()
        lines = timeline(simulate(plan, tmp_path / name))
        timelines.append([(at_s, text.replace(str(tmp_path / name), "")) for at_s, text in lines])
    assert timelines[0] == timelines[1]
