import functools
from itertools import cycle

import numpy as np

from benchmarks.postictal import with_rule
from edge.detection import Monitor, Settings
from edge.events import State, Topic
from edge.model import load_models
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.stream import Samples

RATE = 250
EPISODE = (("background", 20), ("seizure", 40), ("suppression", 70), ("slow", 50))
SEIZURE_END_S, RETURN_S = 60, 130

models = functools.cache(load_models)


@functools.cache
def with_plain_seizure_model():
    """The shipped slow-onset model, and a rule of thumb for seizures: most of the window moves fast.

    What follows a seizure can then be tested exactly, whatever the shipped seizure model makes of slow waves.
    """
    seizure, slow_onset = models()

    def moves_fast(uv):
        steps_uv = np.abs(np.diff(uv[:8, ::2].reshape(len(uv[:8]), 10, -1))).mean(axis=(0, 2)) / 2
        return np.median(steps_uv) > 5

    inputs = {"window_s": 10.0, "hop_s": 0.5, "background": None, "spectrogram": None}
    return with_rule(seizure, moves_fast, smoothing_s=2, **inputs), slow_onset


@functools.cache
def _made(phases, options):
    eeg = SyntheticEeg(script(*phases), **dict(options))
    return eeg.info, eeg.read()


def eeg(*phases, **options):
    info, uv = _made(phases or EPISODE, tuple(options.items()))
    return info, uv.copy()


def seconds(start_s, stop_s):
    return slice(round(start_s * RATE), round(stop_s * RATE))


def cut(uv, sizes=(5000,), lost_before=0):
    at = 0
    for size in cycle(sizes):
        if at >= uv.shape[1]:
            return
        yield Samples(uv[:, at : at + size], 0 if at else lost_before)
        at += size


def with_gap(uv, start_s, stop_s, sizes=(5000,), lost_s=None):
    lost = round((lost_s or stop_s - start_s) * RATE)
    return [*cut(uv[:, seconds(0, start_s)], sizes), *cut(uv[:, round(stop_s * RATE) :], sizes, lost)]


def watch(info, blocks, using=None, **settings):
    """The events, the hops' times and the scores."""
    monitor = Monitor(info, using or with_plain_seizure_model(), Settings(**settings))
    steps = [monitor.feed(block) for block in (cut(blocks) if isinstance(blocks, np.ndarray) else blocks)]
    events = [*(event for step in steps for event in step.events), *monitor.finish()]
    check_pairing(events)
    scores = {name: np.concatenate([step.scores[name] for step in steps]) for name in steps[0].scores}
    return events, np.concatenate([step.t for step in steps]), scores


def events_of(info, blocks, using=None, **settings):
    return watch(info, blocks, using, **settings)[0]


def starts(events, name):
    return [event for event in events if event.event == name and event.state is State.START]


def ends(events, name):
    return [event for event in events if event.event == name and event.state is State.END]


def chain(events):
    return [event.event for event in events if event.state is State.START and event.topic is Topic.WEARER]


def check_pairing(events):
    """Every start has one end, only a higher priority starts again, and time never runs back."""
    opened = {}
    assert [event.t for event in events] == sorted(event.t for event in events)
    for event in events:
        assert event.onset <= event.t
        if event.state is State.END:
            assert opened.pop(event.condition).onset == event.onset
            assert event.extra["duration_s"] >= 0
        elif event.event != "monitoring":
            if earlier := opened.get(event.condition):
                assert event.extra["escalated"]
                assert event.priority.rank > earlier.priority.rank
            opened[event.condition] = event
    assert not opened
