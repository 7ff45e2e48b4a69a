"""The wearer's background and episode outlast a new stream, a defect and a restart."""

import json
from contextlib import closing
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from edge.detection import Settings
from edge.detection.episode.memory import EpisodeState
from edge.events import OpenConditions, Priority
from edge.live import checkpoint, loop
from edge.live.checkpoint import FILE_NAME, Checkpoint, CheckpointFile
from edge.model import load_models
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.stream import Samples
from tests.edge.alerts.helpers import SimulatedAlerts
from tests.edge.detection import helpers as detection
from tests.edge.live.helpers import QUIET, emulated, read_until, run_events, started, starts, wait_for
from tests.edge.live.test_loop import EEG, run, signal
from tests.simulated_host import SimulatedHost

MODELS = load_models()
SHORT_RUN = [(0, [EEG.info]), *signal(0, 12)]
MISSHAPEN = (1, [Samples(np.ones((1, 250)))])


@pytest.fixture
def given_logits(monkeypatch):
    """For each monitor that the loop builds, how many segments of background it starts with."""
    counts, real = [], loop.Monitor

    def build(*arguments, **options):
        monitor = real(*arguments, **options)
        counts.append(len(monitor.background_state()["logits"]))
        return monitor

    monkeypatch.setattr(loop, "Monitor", build)
    return counts


def run_with_file(folder, turns, at_s=0.0):
    host = SimulatedHost()
    host.sleep(at_s)
    with closing(CheckpointFile(folder, MODELS, host=host)) as file:
        return run(turns, checkpoint=file)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    run_with_file(folder, [(0, [EEG.info]), *signal(0, 45)])
    return json.loads((folder / FILE_NAME).read_text())


def test_it_survives_a_new_stream_and_a_defect(given_logits):
    other = SyntheticEeg(QUIET, rate_hz=125)
    run([(0, [EEG.info]), *signal(0, 45), MISSHAPEN, *signal(0, 12), (0, [other.info]), *signal(0, 1, other)])
    assert given_logits == [0, 3, 3]


@pytest.mark.parametrize(("age_s", "segments"), [(0, 3), (1800, 3), (1801, 0)])
def test_a_restart_uses_it_within_half_an_hour(tmp_path, stored, given_logits, age_s, segments):
    (tmp_path / FILE_NAME).write_text(json.dumps(stored))
    run_with_file(tmp_path, SHORT_RUN, age_s)
    assert given_logits == [segments]


def test_other_users_cannot_read_it(tmp_path, stored):
    (tmp_path / FILE_NAME).write_text(json.dumps(stored))
    run_with_file(tmp_path, SHORT_RUN)
    assert (tmp_path / FILE_NAME).stat().st_mode & 0o077 == 0


def test_another_seizure_model_does_not_use_it(tmp_path, stored):
    (tmp_path / FILE_NAME).write_text(json.dumps(stored))
    other = replace(MODELS[0], card=replace(MODELS[0].card, files=MODELS[1].card.files))
    with closing(CheckpointFile(tmp_path, [other], host=SimulatedHost())) as file:
        assert file.recall().background is None


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: json.dumps(stored)[:99],
        lambda stored: "[" * 100_000,
        lambda stored: "[]",
        lambda stored: json.dumps(stored | {"format_version": 3}),
        lambda stored: json.dumps(stored | {"taken_at": stored["taken_at"] | {"unix_s": "noon"}}),
        lambda stored: json.dumps(stored | {"episode": {"state": "seizure"}}),
        lambda stored: json.dumps(stored | {"background": stored["background"] | {"slow_uv": 3}}),
    ],
)
def test_a_damaged_file_is_logged_and_replaced(tmp_path, stored, caplog, damage):
    (tmp_path / FILE_NAME).write_text(damage(stored))
    assert [event["event"] for event in run_with_file(tmp_path, SHORT_RUN)][:1] == ["monitoring"]
    assert "learnt again" in caplog.text
    assert json.loads((tmp_path / FILE_NAME).read_text())["background"]["logits"] == []


def test_a_background_is_dropped_once_detection_has_failed_for_30_s(given_logits):
    events = run([(0, [EEG.info]), *signal(0, 45), *[MISSHAPEN] * 30, *signal(0, 12)])
    assert given_logits == [0, *[3] * 29, 0]
    assert len(starts(events, "monitoring")) == 2


def test_a_folder_that_cannot_be_written_stops_nothing(tmp_path, caplog):
    (tmp_path / "state").touch()
    assert run_with_file(tmp_path / "state", SHORT_RUN)[-1]["hops"]
    assert caplog.text.count("cannot be written") == 1


def test_it_is_saved_each_minute_and_in_an_episode_at_once_and_then_every_5_s(tmp_path, monkeypatch):
    host, written_at_s = SimulatedHost(), []
    monkeypatch.setattr(checkpoint, "write_json", lambda *_, **__: written_at_s.append(round(host.seconds)))
    with closing(CheckpointFile(tmp_path, MODELS, host=host)) as file:
        for second in range(143):
            file.on_block(
                Checkpoint, EpisodeState.SEIZURE if second >= 131 else EpisodeState.IDLE, scoring=True
            )
            host.sleep(1)
    assert written_at_s == [60, 120, 131, 136, 141, 143]


def test_a_busy_disk_gets_no_backlog_and_the_background_is_dated_by_the_last_score(tmp_path):
    host = SimulatedHost()
    with closing(CheckpointFile(tmp_path, MODELS, host=host)) as file:
        taken = []
        for second in range(1700):
            host.seconds = second  # The disk's worker does not get to run.
            file.on_block(
                lambda: taken.append(1) or Checkpoint({"a": 1}), EpisodeState.IDLE, scoring=second < 9
            )
        assert len(taken) == 1
        host.sleep(1)
    for waited_s, background in ((100, {"a": 1}), (20, None)):
        host.sleep(waited_s)
        with closing(CheckpointFile(tmp_path, MODELS, host=host)) as file:
            assert file.recall().background == background


class Wearer:
    """One person's EEG, watched by one monitor after another, with the real alarms and journal."""

    def __init__(self, folder, *phases):
        self.info, self.uv = detection.eeg(*phases)
        self.alerts = SimulatedAlerts(folder)
        self.host, self.second, self.events = self.alerts.host, 0, []
        self.start()

    def start(self, board="/dev/ttyUSB0", *, answers=True):
        models, self.conditions = detection.with_plain_seizure_model(), OpenConditions()
        self.alerts.start()
        self.file = CheckpointFile(self.alerts.folder, models, board=board, host=self.host)
        self.supervisor = loop.MonitorSupervisor(models, Settings(), self.conditions, self.file)
        if answers:
            self.supervisor.begin(self.info)

    def watch(self, until_s, *, failing=False):
        """Returns the events, dated by the wearer's seconds instead of the run's."""
        first = len(self.events)
        while self.second < until_s:
            step_s = min(2 if failing else 5, until_s - self.second)
            uv = self.uv[: len(self.info.labels), detection.seconds(self.second, self.second + step_s)]
            self.second += step_s
            self.alerts.sleep(step_s - 0.25)
            self.say(self.supervisor.feed(Samples(uv[:1] if failing else uv)).events)
            self.alerts.sleep(0.25)
        return self.events[first:]

    def say(self, events):
        by_s = self.second - self.supervisor.t
        for event in events:
            self.events.append(self.alerts.say(replace(event, t=event.t + by_s, onset=event.onset + by_s)))

    def interrupt(self, how, for_s=5, **options):
        if how == "detector_failed":
            self.watch(self.second + for_s, failing=True)
            return
        if how == "kill":
            self.host.kill(self.alerts.alerts)
        else:
            self.say(self.supervisor.finish())
        if how == "stop":
            self.file.close()
            self.alerts.stop()
        (self.alerts if how == "stream_changed" else self.host).sleep(for_s)
        self.second += for_s
        if how == "stream_changed":
            self.supervisor.wait(for_s, None)
            self.info = replace(self.info, labels=self.info.labels[:-1], rails_uv=None)
            self.supervisor.begin(self.info)
        else:
            self.start(**options)


@pytest.fixture
def wearer_with(tmp_path):
    wearers = []
    yield lambda *phases: wearers.append(Wearer(tmp_path, *phases)) or wearers[-1]
    for wearer in wearers:
        wearer.alerts.kill()


EVERY_INTERRUPTION = pytest.mark.parametrize("how", ["kill", "stop", "stream_changed", "detector_failed"])
SUPPRESSION = (("background", 20), ("seizure", 30), ("suppression", 80), ("slow", 30))


@EVERY_INTERRUPTION
def test_a_suppression_counts_from_its_onset(wearer_with, how):
    wearer = wearer_with(*SUPPRESSION)
    wearer.watch(70)
    wearer.interrupt(how)
    assert all(end.extra["unresolved"] for end in detection.ends(wearer.events, "suppression"))
    events = wearer.watch(160)
    assert detection.chain(events) == ["suppression", "prolonged_suppression", "slow_activity"]
    (prolonged,), (slow,) = (detection.starts(events, name) for name in detection.chain(events)[1:])
    assert (prolonged.onset, prolonged.t) == pytest.approx((50, 100), abs=2)
    assert (prolonged.priority, prolonged.extra["resumed"]) == (Priority.HIGH, True)
    assert slow.extra["duration_s"] == pytest.approx(80, abs=3)
    assert 5 <= slow.extra["unjudged_s"] <= 12


def test_a_suppression_goes_on_from_a_file_of_version_1(wearer_with, tmp_path):
    wearer = wearer_with(*SUPPRESSION)
    wearer.watch(70)
    wearer.host.kill(wearer.alerts.alerts)
    stored = json.loads((tmp_path / FILE_NAME).read_text())
    episode = stored["episode"] | {"state": "suppressed_score_high"}
    del episode["level_uv"], episode["baseline_trusted"]
    (tmp_path / FILE_NAME).write_text(json.dumps(stored | {"format_version": 1, "episode": episode}))
    wearer.start()
    (prolonged,) = detection.starts(wearer.watch(110), "prolonged_suppression")
    assert (prolonged.onset, prolonged.extra["resumed"]) == (pytest.approx(50, abs=2), True)


@pytest.mark.parametrize("at_s", [42, 52])
def test_a_suppression_is_found_after_a_seizure_that_only_an_earlier_run_saw(wearer_with, at_s):
    wearer = wearer_with(*SUPPRESSION)
    assert detection.chain(wearer.watch(at_s)) == ["seizure"]
    wearer.interrupt("kill", 10)
    assert detection.chain(wearer.watch(120)) == ["suppression", "prolonged_suppression"]


@EVERY_INTERRUPTION
def test_a_seizure_counts_from_its_onset_and_stays_one_alarm(wearer_with, how):
    wearer = wearer_with(("background", 20), ("seizure", 310))
    (first,) = detection.starts(wearer.watch(40), "seizure")
    wearer.interrupt(how, 5 if how == "detector_failed" else 250)
    again, prolonged = (event for event in wearer.watch(330) if event.severity)
    assert (again.event, again.extra) == ("seizure", {"evidence": "network", "resumed": True})
    assert (prolonged.onset, prolonged.t) == pytest.approx((first.onset, first.onset + 300), abs=2)
    assert wearer.alerts.sounding() == ["prolonged_seizure", "seizure"]
    wearer.alerts.alerts.acknowledge()
    wearer.alerts.sleep(1)
    wearer.interrupt("kill")
    assert wearer.alerts.sounding() == []


def test_a_suppression_that_ended_unseen_stays_unresolved(wearer_with):
    wearer = wearer_with(*SUPPRESSION)
    wearer.watch(110)
    wearer.interrupt("kill", 25)
    assert not [event for event in wearer.watch(160) if event.severity]
    alarms = wearer.alerts.alerts.alarm_state().alarms
    shown = {alarm.event.event: alarm.unresolved for alarm in alarms if alarm.sounding}
    assert shown == {"prolonged_suppression": True, "seizure": False}


def recalled(wearer, board="/dev/ttyUSB0"):
    with closing(CheckpointFile(wearer.alerts.folder, MODELS, board=board, host=wearer.host)) as file:
        episode = file.recall().episode
    return episode is not None and episode.is_recent(0, Settings())


@pytest.mark.parametrize(
    ("waited_s", "step_days", "rebooted", "synchronized", "kept"),
    [
        (590, 0, False, True, True),
        (601, 0, False, True, False),
        (60, 2, False, True, True),
        (3600, -1 / 24, False, True, False),
        (60, 0, True, True, True),
        (3600, 0, True, True, False),
        (3600, 0, True, False, False),
        (60, -2, True, False, True),
    ],
)
def test_an_episode_is_kept_for_10_minutes_whatever_the_time_of_day_does(
    wearer_with, waited_s, step_days, rebooted, synchronized, kept
):
    wearer = wearer_with(*SUPPRESSION)
    wearer.watch(35)
    wearer.host.kill(wearer.alerts.alerts)
    wearer.host.sleep(waited_s)
    wearer.host.origin += timedelta(days=step_days)
    wearer.host.is_synchronized = synchronized
    if rebooted:
        wearer.host.reboot()
    assert recalled(wearer) is kept


def test_it_follows_a_dongle_to_its_next_port_but_reaches_no_other_board(wearer_with, tmp_path):
    wearer = wearer_with(*SUPPRESSION)
    wearer.interrupt("kill", 0, board=f"{tmp_path}/ttyUSB0")
    wearer.watch(35)
    assert recalled(wearer, f"{tmp_path}/ttyUSB1")
    assert not recalled(wearer, f"{tmp_path}/ttyACM0")
    assert not recalled(wearer, "00:55:DA:B0:00:01")
    (tmp_path / "ttyUSB0").touch()
    assert not recalled(wearer, f"{tmp_path}/ttyUSB1")


@pytest.mark.parametrize(("down_s", "priority"), [(5, Priority.HIGH), (700, Priority.MEDIUM)])
def test_a_board_that_does_not_come_back_after_a_seizure_is_urgent(wearer_with, down_s, priority):
    wearer = wearer_with(*SUPPRESSION)
    wearer.watch(35)
    wearer.interrupt("kill", down_s, answers=False)
    for silent_s in (5, 15):
        wearer.supervisor.wait(silent_s, None)
    priorities = [event.priority for event in wearer.conditions.take()]
    assert (priorities[0], priorities[-1]) == (Priority.MEDIUM, priority)


def test_edge_run_goes_on_after_kill_9_and_the_demo_is_left_out(tmp_path):
    path = tmp_path / FILE_NAME
    with emulated(script(("background", 45), ("seizure", 30), ("suppression", 4000))) as board:
        arguments = ("--json", "--port", board.options["port"], "--state", tmp_path)
        with started("edge-run", *arguments) as process:
            read_until(process, "suppression")
            wait_for(lambda: "suppressed" in path.read_text())
        stored = path.read_text()
        assert json.loads(stored)["background"]["logits"]
        demo = run_events("--demo", "--duration", 12, "--state", tmp_path)
        assert not [event for event in demo if event.get("resumed")]
        assert path.read_text() == stored
        with started("edge-run", *arguments) as process:
            prolonged = read_until(process, "prolonged_suppression")[-1]
    assert prolonged["resumed"]
    assert prolonged["onset"] < 0
