"""Whatever release 0.1.0 stored still opens whole. `write_0_1_0.py` says how the files were made."""

import json
import queue
import sqlite3
from contextlib import closing
from dataclasses import asdict
from datetime import UTC, datetime

import numpy as np
import pytest

from edge.alerts import AlertSettings, journal, open_alerts, read_journal
from edge.alerts.outputs.http import Webhook
from edge.alerts.outputs.mqtt import Mqtt
from edge.alerts.outputs.phone import Phone
from edge.app.config import RecordConfig, WebConfig, read_config
from edge.labels import find_corpus, read_events
from edge.labels.verdicts import read_review
from edge.model import load_model, load_models
from edge.recordings import Annotation, open_recording
from edge.scan import scan_recording
from firmware_bridge.protocols.frames import FrameDecoder
from firmware_bridge.stream import StreamInfo
from tests.release import material

NIGHT_EVENTS = [
    ("monitoring", "start", 10.0),
    ("seizure", "start", 58.8),
    ("seizure", "end", 93.0),
    ("suppression", "start", 93.0),
    ("suppression", "end", 117.0),
    ("slow_activity", "start", 117.0),
    ("slow_activity", "end", 125.0),
    ("summary", "end", 125.0),
]
NIGHT_LABELS = [Annotation(0, 25, "bckg"), Annotation(55, 30, "sz"), Annotation(86, 23, "suppression")]


def assert_holds_the_nights_signal(recording):
    info, uv = material.night_signal()
    assert (recording.info.labels, recording.info.rate_hz) == (info.labels, 200)
    assert (recording.duration_s, list(recording.warnings)) == (125, [])
    pieces = [(np.full((4, block.lost_before), np.nan), block.uv) for block in recording.blocks()]
    np.testing.assert_allclose(np.hstack([part for piece in pieces for part in piece]), uv, atol=0.05)


def test_the_model_folder_opens_with_all_of_its_card(released):
    model = load_model(released / "model")
    stored = json.loads((released / "model" / "card.json").read_text())
    card, thresholds = model.card, model.card.thresholds
    assert (card.task, card.architecture) == ("seizure", "sentinel")
    assert (card.inputs.window_s, card.inputs.hop_s) == (10, 0.1)
    assert (card.inputs.any_pairs, card.inputs.join_pairs) == (True, True)
    assert list(map(str, card.inputs.pairs)) == stored["pairs"]
    assert (thresholds.on, thresholds.off, thresholds.second_look) == (0.7, 0.56, 0.5)
    assert (thresholds.smoothing_s, thresholds.release_s) == (2, 5)
    assert [stage.extent for stage in card.stages] == [4, 3, 5, 9, 83, 1, 1, 1]
    assert (card.training, card.figures, card.files) == (
        stored["training"],
        stored["figures"],
        stored["files"],
    )
    assert set(model.graphs) == {"window.tflite", *(f"stream-{number}.tflite" for number in range(6))}


@pytest.mark.parametrize("placement", material.SCORED_ELECTRODES)
def test_the_model_gives_the_releases_scores(released, tmp_path, placement):
    models = load_models([released / "model"])
    recording = open_recording(material.write_scored_recording(tmp_path / "scored.edf", placement))
    scan = scan_recording(recording, models)
    with np.load(released / "scores.npz") as stored:
        t, expected = stored["t"], stored[placement]

    def logit(probability):
        probability = np.minimum(probability, 1 - 1e-12)  # Nearer to 1, a float cannot tell counts apart.
        return np.log(probability / (1 - probability))

    # Another CPU may round the last layer the other way.
    one_count = np.diff(logit(load_model(released / "model").probabilities(np.int8([[0], [1]]))[:, 0]))[0]
    assert np.nanmin(expected) < 0.1 < 0.9 < np.nanmax(expected)
    np.testing.assert_allclose(scan.t, t)
    np.testing.assert_allclose(logit(scan.scores["seizure"]), logit(expected), rtol=0, atol=1.01 * one_count)


def test_the_journal_keeps_its_runs_events_and_acknowledgement(released, night):
    entries = read_journal(released / "state")
    logged = [json.loads(line) for line in (night / "events.jsonl").read_text().splitlines()]
    assert [entry.sequence for entry in entries] == list(range(1, 12))
    assert [(entry.run, entry.silent) for entry in entries] == [(1, True)] * 8 + [(2, False)] * 3
    assert [entry.event.to_json() | {"elapsed_s": 0} for entry in entries[:8]] == [
        line | {"elapsed_s": 0} for line in logged if "event" in line
    ]
    lost, acknowledgement, seizure = entries[8:]
    assert (lost.event.event, lost.event.extra) == ("signal_lost", {"cause": "silent"})
    assert (lost.acknowledged_by, 0 <= lost.acknowledged_after_s < 1) == ("button", True)
    assert acknowledgement.event.extra == {"by": "button", "ids": [lost.event.id]}
    assert (seizure.event.event, seizure.event.priority, seizure.event.t) == ("seizure", "high", 104.5)
    assert (seizure.acknowledged_by, seizure.acknowledged_after_s) == (None, None)


@pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")  # Apprise imports it.
def test_the_journals_alert_sounds_again_and_goes_to_each_output_that_has_not_had_it(released, monkeypatch):
    sent = {output: queue.Queue() for output in (Webhook, Mqtt, Phone)}
    for output, payloads in sent.items():  # The stored addresses lead nowhere now, so nothing may connect.
        monkeypatch.setattr(output, "start", lambda self, controls: None)
        monkeypatch.setattr(
            output, "send", lambda _, message, payloads=payloads: payloads.put(message.to_json())
        )
    lost, _, seizure = (entry.event for entry in read_journal(released / "state")[8:])
    settings = AlertSettings.from_table(json.loads((released / "outputs.json").read_text()))
    with closing(open_alerts(settings, released / "state", lambda *_, **__: None)) as alerts:
        assert [alarm.event for alarm in alerts.alarm_state().alarms if alarm.sounding] == [seizure]
        for payloads in sent.values():
            # The journal's times are whole seconds, so either of the two may count as the newer.
            by_id = {each["id"]: each for each in (payloads.get(timeout=60), payloads.get(timeout=60))}
            for event in (lost, seizure):
                payload = by_id[event.id]
                assert payload == event.to_json() | {"late": True, "age_s": payload["age_s"]}


def test_the_journal_is_migrated_whole(released):
    def version():
        with closing(sqlite3.connect(released / "state" / journal.FILE_NAME)) as database:
            return database.execute("PRAGMA user_version").fetchone()[0]

    before = read_journal(released / "state")
    assert version() == 1
    for _ in range(2):
        with closing(open_alerts(AlertSettings(), released / "state", lambda *_, **__: None)) as alerts:
            assert [alarm.event for alarm in alerts.alarm_state().alarms] == [before[-1].event]
        after = read_journal(released / "state")
        assert (version(), after[: len(before)]) == (journal.FORMAT_VERSION, before)
        assert {entry.event.event for entry in after[len(before) :]} == {"restarted"}  # Its run was killed.
    assert len(journal.read_backlog(released / "state").undelivered) == 8


def test_the_night_keeps_its_signal_events_and_scores(night):
    recording = open_recording(night)
    assert_holds_the_nights_signal(recording)
    assert recording.start_time.replace(microsecond=0) == datetime(2026, 12, 25, 7, 41, 16, tzinfo=UTC)
    assert (recording.manifest.silent, recording.manifest.state_folder) == (True, "state")
    assert [(each.event.event, each.event.state, each.event.t) for each in recording.events] == NIGHT_EVENTS
    assert recording.annotations[0] == Annotation(58.8, 0.0, "detector: seizure start")
    t, scores = recording.scores
    assert np.isfinite(scores["seizure"]).sum() == 1151
    assert scores["seizure"][(t > 10) & (t < 50)].max() < 0.5 < scores["seizure"][(t > 65) & (t < 85)].min()
    assert np.isfinite(scores["slow_activity"][(t > 100) & (t < 117)]).all()


def test_the_night_keeps_its_verdicts_and_gives_them_as_labels(night):
    review = read_review(night)
    assert [(each.event, each.opinion, each.onset_s, each.end_s) for each in review.verdicts.values()] == [
        ("seizure", "real", 55, 85),
        ("suppression", "real", 86, 109),
        ("slow_activity", "unsure", 109, 117),
    ]
    assert set(review.verdicts) < {each.event.id for each in open_recording(night).events}
    assert review.clear_until_s == 125
    assert list(read_events(night / "reviewed_events.tsv")) == NIGHT_LABELS
    [entry] = find_corpus(night.parent).entries
    assert (entry.person, list(entry.labels), entry.fully_labelled) == ("anna", NIGHT_LABELS, False)


def test_the_clip_keeps_its_signal_and_marks_which_are_no_labels(released):
    [path] = (released / "state" / "clips").iterdir()
    clip = open_recording(path)
    assert_holds_the_nights_signal(clip)
    marks = [(mark.text, round(mark.onset_s, 1)) for mark in clip.annotations]
    assert set(marks) >= {(f"detector: {event} {state}", t) for event, state, t in NIGHT_EVENTS[1:6]}
    assert not find_corpus(path).entries


def test_the_configuration_keeps_every_value(released, monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", "secret")
    config = read_config(released / "config.toml")
    board, monitor = config.board, config.monitor
    assert (board.port, board.device, board.baud, board.wait) == ("/dev/ttyACM0", "text", 230400, True)
    assert (board.electrodes, board.rate_hz, board.uv_per_count) == (("F7", "P7", "-", "F8", "P8"), 200, 0.5)
    assert (monitor.models, monitor.state) == ((released / "model",), released / "state")
    assert (monitor.runtime, monitor.accelerator) == ("litert", "cpu")
    assert (config.detection.signal_lost_urgent_s, config.detection.suppression_uv) == (30, 12.5)
    alerts = asdict(config.alerts)
    for output in alerts.pop("outputs"):
        alerts |= output
    released_values = {
        "name": "bedroom",
        "webhook": ("https://hook.example/eeg",),
        "mqtt": "mqtt://eeg:secret@broker.example",
        "notify": ("ntfys://push.example/topic",),
        "heartbeat": "https://beat.example/eeg",
        "buzzer_pin": 17,
        "button_pin": 27,
        "silent": False,
        "repeat_s": 30,
        "pause_s": 300,
        "notify_priority": "high",
    }
    assert {key: alerts[key] for key in released_values} == released_values
    assert config.web == WebConfig(enabled=True, address="127.0.0.1:8800", token="sixteen-characters")
    assert config.record == RecordConfig(released / "nights" / "anna", cap_gb=4, clips_cap_mb=50)


def test_a_boards_frames_of_version_1_decode(released):
    info, first, second = FrameDecoder().feed((released / "frames.bin").read_bytes())
    assert info == StreamInfo("frames", 250, ("C3", "C4"), ((-500, 500),) * 2)
    assert (first.uv.tolist(), first.lost_before) == ([[5, 15], [-10, -20]], 0)
    assert (second.uv.tolist(), second.lost_before) == ([[500], [-500]], 3)
    assert second.acceleration_g.tolist() == [[0], [-0.5], [1]]
