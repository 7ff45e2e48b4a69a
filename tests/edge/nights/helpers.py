"""Plays signal into a listener as the live loop would, on a clock that the test moves."""

import threading
import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from edge.detection import Settings
from edge.detection.monitor import Step
from edge.events import Event, OpenConditions, Priority, State
from edge.live.listener import Status
from edge.live.loop import LiveLoop, LoopOptions
from edge.model import load_model, load_models
from edge.model.card import OperatingPoint, Thresholds
from edge.nights.clips import ClipRecorder
from edge.nights.recorder import Recorder
from edge.recordings.night_files import find_nights
from edge.support.host import Host
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.stream import LinkDown, Samples, StreamInfo
from tests.simulated_host import SimulatedHost

UV_PER_COUNT = 4_500_000 / 24 / (2**23 - 1)
RAILS_UV = (-(2**23) * UV_PER_COUNT, (2**23 - 1) * UV_PER_COUNT)
CYTON = StreamInfo("cyton", 250.0, ("Fp1", "Fp2", "C3", "C4", "P7", "P8", "O1", "O2"), (RAILS_UV,) * 8)
SMALL = StreamInfo("text", 100.0, ("F7", "P7", "F8", "P8"), (RAILS_UV,) * 4)
EVENING = datetime(2026, 3, 7, 22, 30, tzinfo=UTC)
PHASES = ("background", "seizure", "suppression", "slow")


def wait_until(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
    return result


class ManualClock(Host):
    def __init__(self, start=EVENING, *, is_synchronized=True):
        self.seconds, self.start, self.is_synchronized = 0.0, start, is_synchronized

    def elapsed_s(self):
        return 1000 + self.seconds

    def now(self):
        return self.start + timedelta(seconds=self.seconds)

    def synchronized(self):
        return self.is_synchronized


class Player:
    def __init__(self, listener, reports, info=CYTON, clock=None):
        self.listener, self.reports, self.info, self.clock = listener, reports, info, clock or ManualClock()
        self.t, self.events, self.snapshot, self.good_pairs = 0.0, [], None, 8
        self._random = np.random.default_rng(0)
        listener.on_stream(info, 0.0)

    def noise(self, seconds):
        counts = self._random.integers(
            -3000, 3000, (len(self.info.labels), round(seconds * self.info.rate_hz))
        )
        return counts * UV_PER_COUNT

    def feed(self, uv, *, lost_before=0, acceleration_g=None, score=0.25):
        start = self.t + lost_before / self.info.rate_hz
        stop = start + uv.shape[1] / self.info.rate_hz
        self.clock.seconds += stop - self.t
        self.t = stop
        t = np.arange(int(start * 10 + 1e-6) + 1, int(stop * 10 + 1e-6) + 1) / 10
        step = Step([], t, {"seizure": np.full(t.size, score), "slow_activity": np.full(t.size, np.nan)})
        self.listener.on_samples(Samples(uv, lost_before, acceleration_g), step)
        self.turn(scoring=bool(np.isfinite(score)))
        return uv

    def play(self, seconds, *, block_s=10, **options):
        """Noise, no faster than the disk takes it. Returns what was played."""
        blocks = []
        for start in np.arange(0, seconds, block_s):
            blocks.append(self.feed(self.noise(min(block_s, seconds - start)), **options))
            options.pop("lost_before", None)
            if len(blocks) % 10 == 0:
                self.settle()
        return np.concatenate(blocks, axis=1)

    def turn(self, *, scoring=True):
        for event in self.reports.take(self.t):
            self._announce(event)
        status = Status(
            self.t, scoring, {"seizure": 0.25}, self.good_pairs, 8, 250.0, 0, lambda: self.snapshot
        )
        self.listener.on_status(status)

    def say(self, name, state="start", *, priority="high", onset=None, detail="Something happened.", **extra):
        onset = self.t if onset is None else onset
        return self._announce(Event(name, State(state), Priority(priority), self.t, onset, detail, extra))

    def settle(self):
        wait_until(lambda: self.listener._worker.idle)
        self.turn()

    def told(self, name):
        return [event for event in self.events if event.event == name]

    def _announce(self, event):
        self.events.append(event.stamped(self.clock.now()))
        self.listener.on_event(self.events[-1])
        return self.events[-1]


def model_at_high_sensitivity(*, on):
    model = load_model("shipped")
    points = {"high": OperatingPoint(Thresholds(on=on, off=on / 2))}
    return replace(model, card=replace(model.card, operating_points=points)).with_sensitivity("high")


def recording(root, info=CYTON, *, clock=None, cap_bytes=10**9, **options):
    reports, clock = OpenConditions(), clock or ManualClock()
    return Player(Recorder(root, reports, cap_bytes=cap_bytes, host=clock, **options), reports, info, clock)


def recording_clips(folder, cap_bytes=10**8):
    reports = OpenConditions()
    return Player(ClipRecorder(folder, reports, cap_bytes=cap_bytes), reports, SMALL)


def record_sample_night(root, **options):
    """Four minutes: a seizure at 40 s, a false alert at 130 s, and the board unplugged from 180 s to 200 s.

    Returns the night's folder and the player, which has the events.
    """
    player = recording(root, **options)
    eeg = SyntheticEeg(script(("background", 40), ("seizure", 30), ("background", 170)))

    def play(until_s, score, lost_s=0):
        uv = eeg.read(round((player.t + lost_s) * 250), until_s * 250)
        player.feed(uv, score=score, lost_before=lost_s * 250)

    play(10, np.nan)
    for onset_s, end_s in ((40, 70), (130, 142)):
        play(onset_s, 0.05)
        play(onset_s + 6, 0.9)
        player.say("seizure", onset=onset_s, detail="Possible seizure <b>here</b>.")
        play(end_s, 0.9)
        player.say("seizure", "end", onset=onset_s, duration_s=end_s - onset_s)
    play(180, 0.05)
    player.say("signal_lost", priority="medium", cause="the board was unplugged")
    play(210, np.nan, lost_s=20)
    player.say("signal_lost", "end", onset=180)
    play(240, 0.05)
    player.listener.close()
    return find_nights(root)[-1], player


class ScriptedBoard:
    """A source on a `SimulatedHost`. A step is seconds, and a phase of EEG, `rail` or a link's fault."""

    measured_rate_hz = None

    def __init__(self, host, steps, silent_turn_s):
        self._host, self._items = host, self._play(steps, silent_turn_s)

    def read(self, timeout_s):
        seconds, items = next(self._items, (0, None))
        self._host.sleep(seconds)
        return items

    def _play(self, steps, silent_turn_s):
        phases = [(what if what in PHASES else "background", seconds) for seconds, what in steps]
        eeg, position, last = SyntheticEeg(script(*phases)), 0, None
        for seconds, what in steps:
            stop, is_silent = position + seconds * 250, what not in (*PHASES, "rail")
            turn_s = silent_turn_s if is_silent else 2
            while position < stop:
                first, position = position, min(position + turn_s * 250, stop)
                if is_silent:
                    yield (position - first) / 250, [LinkDown(what)]
                    continue
                uv = (
                    np.full((8, position - first), RAILS_UV[1])
                    if what == "rail"
                    else eeg.read(first, position)
                )
                samples = Samples(uv, 0 if last is None else first - last)
                last = position
                yield (position - first) / 250, [CYTON, samples]


def monitor_night(root, *steps, start=EVENING, silent_turn_s=2):
    """Record what the real loop and the shipped models make of a `ScriptedBoard`. Returns the last folder."""
    host, reports, models = SimulatedHost(start), OpenConditions(), load_models()
    with closing(Recorder(root, reports, cap_bytes=10**9, models=models, host=host)) as recorder:
        options = LoopOptions(live=False, wait=True, host=host)
        board = ScriptedBoard(host, steps, silent_turn_s)
        loop = LiveLoop(board, models, Settings(), listeners=[recorder], conditions=reports, options=options)
        loop.run(threading.Event())
    return find_nights(root)[-1]
