"""The loop on a simulated clock, with a source that does just what each test needs."""

import threading

import numpy as np
import pytest

from benchmarks.faults import EventCollector
from edge.detection import Monitor, Settings
from edge.events import OpenConditions, Priority
from edge.live import Listener, Replay, watch
from edge.live.loop import LiveLoop, LoopOptions
from edge.model import load_models
from edge.support.host import Host
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.errors import InputError
from firmware_bridge.stream import LinkDown, Notice, Samples, StreamInfo
from tests.edge.live.helpers import QUIET, SEIZURE, starts

EEG = SyntheticEeg(QUIET)
UNUSABLE = StreamInfo("frames", 250, ("ch1", "ch2"))


class Scripted(Host):
    """Each turn is the seconds that the read takes, and what it brings."""

    measured_rate_hz = None

    def __init__(self, turns):
        self.turns, self.now_s = iter(turns), 0.0

    def monotonic_s(self):
        return self.now_s

    def sleep(self, seconds):
        pass

    def read(self, timeout_s):
        took_s, items = next(self.turns, (0, None))
        self.now_s += took_s
        return items


def signal(start_s, stop_s, eeg=EEG):
    rate = int(eeg.info.rate_hz)
    return [(1, [Samples(eeg.read(s * rate, (s + 1) * rate))]) for s in range(start_s, stop_s)]


def run(turns, *listeners, **options):
    source, collector = Scripted(turns), EventCollector()
    options = LoopOptions(host=source, **options)
    everyone = [*listeners, collector]
    loop = LiveLoop(
        source, load_models(), Settings(), listeners=everyone, conditions=OpenConditions(), options=options
    )
    loop.run(threading.Event())
    events = [event.to_json() for event in collector.events]
    assert events[-1]["event"] == "summary"
    assert len({event["id"] for event in events}) == len(events)
    return events


def story(events, name):
    return [(event["state"], event["priority"]) for event in events if event["event"] == name]


def test_watch_gives_the_monitors_own_events():
    eeg, events = SyntheticEeg(SEIZURE), []
    summary = watch(Replay(eeg), events.append)
    monitor = Monitor(eeg.info, load_models())
    expected = [*monitor.feed(Samples(eeg.read())).events, *monitor.finish(), monitor.summary()]
    assert [(e.event, e.state, e.t, e.extra) for e in events] == [
        (e.event, e.state, e.t, e.extra) for e in expected
    ]
    assert summary == events[-1]
    assert all(event.time for event in events)


@pytest.mark.parametrize(("lost", "samples", "counted"), [(0, 3125, 0), (100, 3025, 100), (5000, 3000, 125)])
def test_the_duration_is_exact_and_counts_gaps(lost, samples, counted):
    turns = [(0, [EEG.info]), *signal(0, 12), (1, [Samples(EEG.read(0, 999), lost)]), *signal(0, 5)]
    summary = run(turns, duration_s=12.5)[-1]
    assert (summary["samples"], summary["lost_samples"]) == (samples, counted)


@pytest.mark.parametrize("heard_s", [0, 12])
def test_a_silent_board_escalates_with_its_cause_and_the_duration_still_ends(heard_s):
    turns = [(0, [EEG.info]), *signal(0, heard_s), (1, [LinkDown("The battery is flat.")])]
    silence = iter([(1, [])] * 1000)
    events = run((turn for part in (turns, silence) for turn in part), duration_s=80)
    assert story(events, "signal_lost") == [("start", "medium"), ("start", "high"), ("end", "low")]
    assert "battery" in starts(events, "signal_lost")[0]["detail"]
    assert events[-2]["unresolved"]
    assert len(list(silence)) == 1000 - (79 - heard_s)


def test_a_board_that_comes_late_ends_the_alarm():
    events = run([*[(1, [])] * 5, (0, [EEG.info]), *signal(0, 12)], wait=True)
    assert [event["event"] for event in events] == [
        "signal_lost",
        "signal_lost",
        "monitoring",
        "settling",
        "settling",
        "summary",
    ]
    assert "unresolved" not in events[1]


def test_a_changed_layout_is_told_and_time_and_counts_go_on():
    class Streams(Listener):
        def __init__(self):
            self.begun = []

        def on_stream(self, info, t):
            self.begun.append((info.rate_hz, t))

    other, streams = SyntheticEeg(QUIET, rate_hz=125), Streams()
    events = run([(0, [EEG.info]), *signal(0, 12), (0, [other.info]), *signal(0, 12, other)], streams)
    assert streams.begun == [(250, 0), (125, 12)]
    assert story(events, "stream_changed") == [("start", "medium"), ("end", "low")]
    assert len(starts(events, "monitoring")) == 2
    assert (events[-1]["t"], events[-1]["samples"]) == (24, 12 * 375)


def test_too_few_electrodes_are_refused_at_the_start_and_an_alarm_later():
    unusable = [(0, [UNUSABLE]), *[(1, [Samples(np.ones((2, 250)))])] * 70]
    with pytest.raises(InputError, match="Too few"):
        run(unusable)
    for events in (run(unusable, wait=True), run([(0, [EEG.info]), *signal(0, 12), *unusable])):
        assert [event["priority"] for event in starts(events, "signal_lost")] == ["medium", "high"]
        assert "Too few" in starts(events, "signal_lost")[0]["detail"]


def test_a_notice_is_one_event_however_often_it_comes():
    low = (1, [Notice("low_battery", "Charge it.")])
    events = run([low, low, (0, [Notice("low_battery", "Charged.", active=False)])])
    assert story(events, "low_battery") == [("start", "medium"), ("end", "low")]


def test_a_failing_listener_is_reported_and_harms_nobody():
    class Flaky(Listener):
        def on_samples(self, samples, step):
            self.calls = getattr(self, "calls", 0) + 1
            if self.calls < 5:
                raise RuntimeError

        def on_event(self, event):
            raise RuntimeError

    turns = [(0, [EEG.info]), *signal(0, 40)]
    events = run(turns, Flaky())
    told = [(e["subject"], e["state"], "unresolved" in e) for e in events if e["event"] == "listener_failed"]
    assert told == [
        ("Flaky.on_samples", "start", False),
        ("Flaky.on_event", "start", False),
        ("Flaky.on_samples", "end", False),
        ("Flaky.on_event", "end", True),
    ]
    assert events[-1]["hops"] == run(turns)[-1]["hops"]


def test_a_defect_in_detection_wakes_someone_and_scoring_resumes():
    misshapen = (1, [Samples(np.ones((1, 250)))])
    events = run([(0, [EEG.info]), *signal(0, 12), misshapen, *signal(13, 26)])
    assert story(events, "detector_failed") == [("start", "high"), ("end", "low")]
    assert {event["event"] for event in events if event.get("unresolved")} == {"settling"}
    assert (events[-1]["t"], events[-1]["samples"]) == (26, 26 * 250)


@pytest.mark.parametrize(("seconds", "after_seizure"), [(15, False), (60, True)])
def test_a_fault_that_blinds_is_about_the_wearer_during_or_after_a_seizure(seconds, after_seizure):
    faults = [Samples(np.ones((1, 250))), Notice("low_battery", "Charge it.")]
    events = run([(0, [EEG.info]), *signal(0, seconds, SyntheticEeg(SEIZURE)), (5, faults)])
    assert bool(starts(events, "seizure")) == after_seizure
    for name in "detector_failed", "falling_behind":
        assert starts(events, name)[0].get("after_seizure", False) == after_seizure
    assert "after_seizure" not in starts(events, "low_battery")[0]


def test_suppression_that_cannot_be_judged_is_about_the_wearer():
    eeg = SyntheticEeg(script(("background", 20), ("seizure", 40), ("suppression", 40)))
    one_side = np.array([[label[-1] in "1357"] for label in eeg.info.labels])
    lost = [(1, [Samples(items[0].uv * one_side)]) for _, items in signal(80, 100, eeg)]
    events = run([(0, [EEG.info]), *signal(0, 80, eeg), *lost])
    assert starts(events, "postictal_unjudged")[-1]["after_seizure"]


def test_a_stall_is_told_and_its_backlog_is_scored():
    events = run([(0, [EEG.info]), *signal(0, 12), (28, [Samples(EEG.read(3000, 10_000))]), *signal(40, 50)])
    assert story(events, "falling_behind") == [("start", "medium"), ("end", "low")]
    assert {event["event"] for event in events if event.get("unresolved")} == {"settling"}
    assert (events[-1]["samples"], events[-1]["lost_samples"]) == (50 * 250, 0)


def test_scoring_slower_than_the_signal_skips_ahead_and_counts_the_loss():
    backlogs = [(20, [Samples(EEG.read(0, 5000))]), (30, [Samples(EEG.read(5000, 12_500))])]
    events = run([(0, [EEG.info]), *backlogs])
    assert starts(events, "falling_behind")
    assert (events[-1]["t"], events[-1]["lost_samples"]) == (50, 15 * 250)


def test_a_report_escalates_but_never_repeats_and_ends_once():
    conditions = OpenConditions()
    for priority in (Priority.MEDIUM, Priority.MEDIUM, Priority.HIGH, Priority.MEDIUM):
        conditions("output_failed", "Down.", priority=priority, subject="mqtt")
    conditions("output_failed", "Never was down.", active=False, subject="webhook")
    events = [event.to_json() for event in conditions.finish(3.0)]
    assert story(events, "output_failed") == [("start", "medium"), ("start", "high"), ("end", "low")]
    assert events[1]["escalated"]
    assert conditions.finish(4.0) == []
