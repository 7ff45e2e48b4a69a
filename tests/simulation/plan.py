"""What happens in a simulated night, drawn from its seed alone: the wearer's EEG, the faults and the carer.

No plan depends on what the monitor does, so a seed still means the same night after the code has changed.
"""

import random
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import accumulate

RECEIVERS = ("webhook", "phone", "mqtt", "program")
RECONNECT_S = 5.0
"""The longest that an MQTT client waits between two attempts to connect."""
CALM_END_S = 120.0
"""Nothing happens in a night's last minutes, so that every waiting message can be delivered."""
UNNOTICED_S = 30
"""A wall clock that is wrong by this much still claims to be synchronized."""

_CALM_START_S = 30.0
_MOST_EPISODES, _EPISODE_SLOT_S = 3, 540.0
_MOST_FAULTS, _FAULT_EVERY_S = 20, 120.0
_LASTING_S = (1200.0, 7200.0)
_LASTING_KINDS = ("disk_full", "disk_read_only", "unreachable", "server_errors", "floating", "clock_jump")
_BOARDS = {"cyton": 5, "frames": 3, "text": 1, "cyton-daisy": 1}


class Part(Enum):
    LINK = auto()
    LEADS = auto()
    DISK = auto()
    RECEIVERS = auto()
    WALL_CLOCK = auto()
    PROCESS = auto()
    CARER = auto()


KINDS: dict[str, tuple[Part, float, float]] = {
    # The part that it strikes, and its shortest and longest duration in seconds.
    "drop": (Part.LINK, 0.02, 4),
    "dropouts": (Part.LINK, 70, 200),
    "long_dropouts": (Part.LINK, 70, 200),
    "corrupt": (Part.LINK, 1, 20),
    "garbage": (Part.LINK, 1, 10),
    "burst": (Part.LINK, 10, 40),
    "stall": (Part.LINK, 3, 200),
    "restart": (Part.LINK, 1, 10),
    "unplug": (Part.LINK, 3, 200),
    "rail": (Part.LEADS, 5, 200),
    "flat": (Part.LEADS, 5, 200),
    "mains": (Part.LEADS, 5, 200),
    "gain": (Part.LEADS, 15, 120),
    "floating": (Part.LEADS, 20, 300),
    "one_side": (Part.LEADS, 20, 300),
    "reference_off": (Part.LEADS, 20, 300),
    "looped": (Part.LEADS, 20, 300),
    "low_gain": (Part.LEADS, 20, 300),
    "disk_full": (Part.DISK, 5, 400),
    "disk_read_only": (Part.DISK, 5, 400),
    "disk_slow": (Part.DISK, 20, 200),
    "disk_hung": (Part.DISK, 5, 90),
    "unreachable": (Part.RECEIVERS, 5, 600),
    "no_answer": (Part.RECEIVERS, 10, 200),
    "slow_answers": (Part.RECEIVERS, 60, 400),
    "server_errors": (Part.RECEIVERS, 60, 400),
    "refuses_ends": (Part.RECEIVERS, 60, 600),
    "clock_jump": (Part.WALL_CLOCK, 10, 900),
    "kill": (Part.PROCESS, 2, 20),
    "kill_and_damage": (Part.PROCESS, 2, 20),
    "power_cut": (Part.PROCESS, 20, 60),
    "sigterm": (Part.PROCESS, 2, 60),
    "rehearsal": (Part.PROCESS, 20, 40),  # A stop, in which someone tries an emulated board.
    "loop_stuck": (Part.PROCESS, 2, 50),
    "defect": (Part.PROCESS, 0.3, 10),
    "second_monitor": (Part.PROCESS, 1, 1),
    "acknowledge": (Part.CARER, 0, 0),
    "pause": (Part.CARER, 5, 600),
    "standby": (Part.CARER, 10, 400),
    "low_quota": (Part.RECEIVERS, 0, 0),  # Only `_mute_at_the_worst_time` plans it.
}
RESTARTS = frozenset({"kill", "kill_and_damage", "power_cut", "sigterm", "rehearsal"})
DROPOUTS_S = {"dropouts": 0.6, "long_dropouts": 1.5}
OUTAGES = frozenset({"unreachable", "no_answer"})


@dataclass(frozen=True)
class Incident:
    """A fault, or something that the carer does."""

    kind: str
    start_s: float
    duration_s: float
    target: str | int | None = None
    """A receiver, the speaker, or a channel counted from 1. None means all."""
    value: float = 0.0
    """Seconds: between dropouts, for an answer or a write, or of the clock's jump. Or messages left."""

    @property
    def part(self) -> Part:
        return KINDS[self.kind][0]

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    def __str__(self) -> str:
        details = "".join(f" {each}" for each in (self.target, round(self.value, 1)) if each)
        return f"{self.kind}{details} for {self.duration_s:.1f} s"


@dataclass(frozen=True)
class Episode:
    onset_s: float
    phases: tuple[tuple[str, float], ...]

    @property
    def end_s(self) -> float:
        return self.onset_s + sum(duration_s for _, duration_s in self.phases)

    def span(self, phase: str) -> tuple[float, float] | None:
        """From the start of the first phase of that kind to the end of the last."""
        edges_s = list(accumulate((duration_s for _, duration_s in self.phases), initial=self.onset_s))
        places = [place for place, (kind, _) in enumerate(self.phases) if kind == phase]
        return (edges_s[places[0]], edges_s[places[-1] + 1]) if places else None


@dataclass(frozen=True)
class Plan:
    seed: int
    duration_s: float
    board: str
    board_clock: float
    """The board's seconds in one of the host's."""
    episodes: tuple[Episode, ...]
    incidents: tuple[Incident, ...]

    def of(self, *wanted: str | Part) -> list[Incident]:
        return [each for each in self.incidents if each.kind in wanted or each.part in wanted]

    def outages(self, target: str) -> list[Incident]:
        return [each for each in self.of(*OUTAGES) if each.target in (target, None)]


def plan_night(seed: int, duration_s: float) -> Plan:
    """A short night is crowded: it has a fault every two minutes, besides those aimed at its seizures."""
    rng = random.Random(seed)
    board = rng.choices(list(_BOARDS), list(_BOARDS.values()))[0]
    first_s, last_s = _CALM_START_S, duration_s - CALM_END_S
    # Each night lacks some kinds, so that the rest meet more often. A third have no restart to hide a leak.
    kinds = [kind for kind, (part, _, longest_s) in KINDS.items() if part is not Part.CARER and longest_s]
    kinds = [kind for kind in kinds if rng.random() < 0.7]
    if rng.random() < 1 / 3:
        kinds = [kind for kind in kinds if kind not in RESTARTS]
    episodes = _draw_episodes(rng, last_s)
    incidents = [
        _draw(rng, rng.choice(kinds), rng.uniform(first_s, last_s))
        for _ in range(min(_MOST_FAULTS, round(last_s / _FAULT_EVERY_S)))
    ]
    for episode in episodes:
        if rng.random() < 0.5:  # One fault's warning would excuse another's silence.
            near_s = episode.onset_s - 60
            incidents = [each for each in incidents if each.end_s < near_s or each.start_s > episode.end_s]
        incidents += _aim_at(rng, episode, kinds)
    if duration_s >= 2 * _LASTING_S[1]:  # One fault that nobody mends for hours, in which queues grow.
        lasting = _draw(rng, rng.choice(_LASTING_KINDS), rng.uniform(first_s, last_s - _LASTING_S[1]))
        incidents.append(replace(lasting, duration_s=rng.uniform(*_LASTING_S)))
    causes_s = [each.start_s for each in incidents if each.part is not Part.CARER]
    incidents += _draw_carer(rng, causes_s + [each.onset_s for each in episodes])
    board_clock = rng.uniform(0.998, 1.002)
    incidents += _mute_at_the_worst_time(rng, episodes, last_s)
    kept = [each for each in incidents if each.start_s >= first_s and each.end_s <= last_s]
    kept.sort(key=lambda each: each.start_s)
    return Plan(seed, duration_s, board, board_clock, episodes, tuple(kept))


def _draw_episodes(rng: random.Random, last_s: float) -> tuple[Episode, ...]:
    count = min(_MOST_EPISODES, int(last_s // _EPISODE_SLOT_S))
    episodes = []
    for number in range(count):
        slot_s = last_s / count
        seizures = [[("seizure", rng.uniform(40, 100))]] * 4
        if slot_s > 1000:
            seizures += [[("seizure", 360.0)], [("seizure", 190.0), ("slow", 12.0), ("seizure", 190.0)]]
        phases = rng.choice(seizures) + [("suppression", rng.uniform(70, 180))] * (rng.random() < 0.7)
        phases.append(("slow", 45.0))
        spare_s = slot_s - sum(duration_s for _, duration_s in phases)
        episodes.append(Episode(number * slot_s + rng.uniform(200, spare_s), tuple(phases)))
    return tuple(episodes)


def _draw(rng: random.Random, kind: str, start_s: float) -> Incident:
    part, shortest_s, longest_s = KINDS[kind]
    duration_s = shortest_s and shortest_s * (longest_s / shortest_s) ** rng.random()
    target: str | int | None = None
    if part is Part.RECEIVERS:
        target = rng.choice([*RECEIVERS, "speaker", None, None])
    elif kind in ("rail", "flat", "mains"):
        target = rng.choice([1, 2, 3, 4, None, None])
    values = {
        "dropouts": rng.uniform(3, 15),
        "long_dropouts": rng.uniform(2.4, 5),
        "slow_answers": rng.uniform(2, 8),
        "disk_slow": rng.uniform(0.2, 3),
        "clock_jump": rng.choice([-1, 1]) * rng.choice([UNNOTICED_S, 3600, 14 * 3600, 40 * 86400]),
    }
    return Incident(kind, start_s, duration_s, target, values.get(kind, 0.0))


def _aim_at(rng: random.Random, episode: Episode, kinds: list[str]) -> list[Incident]:
    """Faults at the worst moments, which chance alone would seldom hit."""
    onset_s, suppression = episode.onset_s, episode.span("suppression")
    restarts = [kind for kind in kinds if kind in RESTARTS]
    aimed = [
        _draw(rng, rng.choice(kinds), onset_s + rng.uniform(-20, 40)) for _ in range(rng.choice([0, 0, 1, 2]))
    ]
    if suppression and rng.random() < 0.6:
        aimed.append(_draw(rng, rng.choice(restarts or kinds), suppression[0] + rng.uniform(0, 45)))
    if rng.random() < 0.2:
        aimed.append(Incident("dropouts", onset_s - 40, 160, value=rng.uniform(10, 13)))
    if rng.random() < 0.25:  # A receiver comes back slow and unwell, to a backlog that a restless carer made.
        aimed += [Incident("pause", onset_s - 165 + 4 * number, 2) for number in range(30)]
        aimed.append(Incident("unreachable", onset_s - 170, 130))
        aimed.append(Incident("slow_answers", onset_s - 40, 240, value=rng.uniform(4, 8)))
        aimed.append(Incident("server_errors", onset_s, 200))
    return aimed


def _mute_at_the_worst_time(
    rng: random.Random, episodes: tuple[Episode, ...], last_s: float
) -> list[Incident]:
    """Blindness after a seizure while the equipment is muted, and a standby that nobody ends."""
    incidents = []
    for episode in episodes:
        if rng.random() < 0.5:
            muting = rng.choice(["pause", "standby", "low_quota"])
            incidents.append(Incident(muting, episode.end_s + 10, 120, value=40 * (muting == "low_quota")))
            kind, duration_s = rng.choice([("rail", 60), ("defect", 5), ("loop_stuck", 45)])
            incidents.append(Incident(kind, episode.end_s + 20, duration_s))
    if last_s > 2 * _LASTING_S[1] and rng.random() < 0.3:
        start_s = rng.uniform(_CALM_START_S, last_s - _LASTING_S[1])
        incidents += [Incident("standby", start_s, 4000), Incident("rail", start_s + 10, 3900)]
    return incidents


def _draw_carer(rng: random.Random, causes_s: list[float]) -> list[Incident]:
    """After anything that may have made a noise, the carer may press a button: soon, late, or too early."""
    buttons = {"acknowledge": 0.4, "pause": 0.1, "standby": 0.05}
    return [
        _draw(rng, kind, cause_s + rng.expovariate(1 / 150) - 20)
        for cause_s in causes_s
        for kind, chance in buttons.items()
        if rng.random() < chance
    ]
