"""Whatever release 0.2.0 stored still opens whole. `write_0_2_0.py` says how the files were made."""

import hashlib
import json
import os
import shutil
import sqlite3
from contextlib import closing
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.special import logit

from convert.crossvalidation import main as cross_validate
from edge.alerts import AlertSettings, open_alerts, read_journal
from edge.commands.export import main as edge_export
from edge.commands.run import main as edge_run
from edge.detection import Monitor
from edge.labels import find_corpus
from edge.live.checkpoint import CheckpointFile
from edge.model import load_model
from edge.recordings import Annotation, open_recording
from firmware_bridge.emulators import emulate
from tests.edge.alerts.helpers import WebServer
from tests.release import material
from tests.release.checks import assert_includes, assert_run_opens_whole
from tests.simulated_host import SimulatedHost

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")  # from Apprise

NIGHT = Path("nights/anna/0001_2027-01-02_1710")
LABELS = [Annotation(55, 25, "sz"), Annotation(81, 19, "suppression")]


@pytest.fixture(autouse=True)
def _in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parent / "fixtures" / "0.2.0", tmp_path / "0.2.0"))


@pytest.fixture
def host():
    """The same machine, 20 s after the stored run stopped."""
    stopped, host = read_json("state/checkpoint.json")["taken_at"], SimulatedHost()
    host.origin = datetime.fromtimestamp(stopped["unix_s"] - stopped["elapsed_s"], UTC)
    host.seconds, host.boot_id = stopped["elapsed_s"] + 20, lambda: stopped["boot_id"]
    return host


def read_json(path):
    return json.loads(Path(path).read_text())


def invoke(command, *arguments):
    result = CliRunner().invoke(command, [*map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_the_model_opens_with_all_of_its_card():
    model, stored = load_model("model"), read_json("model/card.json")
    assert stored.pop("format_version") == 2
    assert_includes(model.card.to_json(), stored)
    for name, point in stored["operating_points"].items():
        assert_includes(asdict(model.with_sensitivity(name).card.thresholds), point["thresholds"])


@pytest.mark.parametrize("placement", material.VARIED_PHASES)
def test_the_model_gives_the_releases_scores_and_seizures(placement):
    model = load_model("model")
    _, scores, seizures = material.score_varied_signal(model, placement)
    # Another CPU may round the last layer the other way.
    one_count = np.diff(logit(model.probabilities(np.int8([[0], [1]]))[:, 0]))[0]
    with np.load("scores.npz") as stored:
        np.testing.assert_allclose(logit(scores), logit(stored[placement]), rtol=0, atol=1.01 * one_count)
    # The model decides when a seizure starts. Its end now waits for the EEG too, so it is never earlier.
    stored = read_json("seizures.json")[placement]
    assert seizures[::2] == stored[::2]
    assert all(end[1] >= then[1] for end, then in zip(seizures[1::2], stored[1::2], strict=True))


def test_the_run_opens_with_every_stored_value_and_weight():
    assert_run_opens_whole(Path("run"))


def test_the_cross_validation_gives_its_figures_again_with_nothing_left_to_train():
    stored = read_json("folds/figures.json")
    assert stored.pop("format_version") == 2
    Path("folds/figures.json").unlink()
    material.write_training_data(Path("eeg"))
    invoke(cross_validate, "eeg", "--out", "folds", *material.CROSS_VALIDATION_FLAGS)
    assert_includes(read_json("folds/figures.json"), stored)
    assert not list(Path("folds").rglob("weights.npz"))


def test_the_journal_keeps_every_event():
    with closing(sqlite3.connect("file:state/journal.sqlite?immutable=1", uri=True)) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (3,)
        rows = database.execute("SELECT elapsed_s, json FROM events ORDER BY sequence").fetchall()
    assert len(rows) == 14
    entries = read_journal(Path("state"))
    assert [(each.elapsed_s, each.event.to_json()) for each in entries] == [
        (elapsed_s, json.loads(text)) for elapsed_s, text in rows
    ]


def test_the_journals_alarm_sounds_again_with_its_call_and_its_undelivered_events(host):
    before = read_journal(Path("state"))
    Path("receive.sh").write_text("cat >> received.jsonl\n")
    with closing(WebServer()) as second_person:
        table = {"program": "sh receive.sh", "escalate": [f"json://{second_person.address}"]}
        settings = AlertSettings.from_table(table)
        with closing(open_alerts(settings, Path("state"), lambda *_, **__: None, host=host)) as alerts:
            host.sleep(5)
            state = alerts.alarm_state()
    assert [alarm.event for alarm in state.alarms if alarm.sounding] == [before[4].event]
    assert state.second_person_called
    received = {json.loads(line)["id"] for line in Path("received.jsonl").read_text().splitlines()}
    assert received >= {each.event.id for each in before if each.event.event in ("seizure", "suppression")}
    assert read_journal(Path("state"))[: len(before)] == before


def test_the_checkpoint_keeps_its_background_and_its_suppression_goes_on(host):
    models, stored = [load_model("model")], read_json("state/checkpoint.json")
    with closing(CheckpointFile(Path("state"), models, board="board", host=host)) as file:
        checkpoint = file.recall()
    assert_includes(json.loads(json.dumps(asdict(checkpoint.episode.shifted(20)))), stored["episode"])
    eeg = material.episode_signal()
    monitor = Monitor(eeg.info, models, background=checkpoint.background)
    del stored["background"]["format_version"]
    assert_includes(monitor.background_state(), stored["background"])
    monitor.resume_episode(checkpoint.episode)
    events = [event for block in list(eeg.blocks())[85:] for event in monitor.feed(block).events]
    [prolonged] = [event for event in events if event.event == "prolonged_suppression"]
    assert prolonged.onset == pytest.approx(-39.2, abs=0.1)


def test_the_last_good_configuration_replaces_a_broken_file(monkeypatch):
    # The copy is named after the configuration's absolute path, which differs here.
    digest = hashlib.sha256(os.fsencode(Path("config.toml").absolute())).hexdigest()[:12]
    next(Path("state").glob("last-good-config-*")).rename(f"state/last-good-config-{digest}.json")
    Path("config.toml").write_text("[board")
    Path("receive.sh").write_text("cat >> received.jsonl\n")
    eeg = material.episode_signal()
    board = emulate("frames", eeg.blocks(), speed=30, rate_hz=128, labels=eeg.info.labels, port="board")
    with closing(WebServer()) as second_person, board:
        monkeypatch.setenv("SECOND_PERSON", second_person.address)
        stdout = invoke(edge_run, "--config", "config.toml", "--state", "state", "--duration", 12, "--json")
    events = {event["event"]: event for event in map(json.loads, reversed(stdout.splitlines()))}
    assert events["config_failed"]["detail"].endswith("the last configuration that worked.")
    assert events["monitoring"]["sensitivity"] == "high"
    assert "sentinel (seizure, model)" in events["monitoring"]["detail"]
    assert events["config_failed"]["id"] in Path("received.jsonl").read_text()
    assert list(NIGHT.parent.glob("0002_*"))


@pytest.mark.parametrize("folder", ["nights", "bids"])
def test_the_night_and_its_export_keep_their_signal_and_labels(folder):
    [entry] = find_corpus(Path(folder)).entries
    assert [label for label in entry.labels if label.text in ("sz", "suppression")] == LABELS
    recording, eeg = entry.open(), material.episode_signal()
    assert (recording.info.labels, recording.info.rate_hz) == (eeg.info.labels, 128)
    assert list(recording.warnings) == []
    uv = np.hstack([block.uv for block in recording.blocks()])
    # The emulated board gave each electrode an offset.
    np.testing.assert_allclose(np.diff(uv), np.diff(eeg.read(0, 100 * 128)), atol=0.1)


def test_the_night_keeps_its_events_and_names_its_models():
    night = open_recording(NIGHT)
    lines = map(json.loads, (NIGHT / "events.jsonl").read_text().splitlines())
    assert [each.event.id for each in night.events] == [line["id"] for line in lines if "event" in line]
    assert_includes([*map(asdict, night.manifest.models)], read_json(NIGHT / "night.json")["models"])


def test_the_export_knows_its_participant_and_takes_another(released):
    stored = {path: path.read_bytes() for path in Path("bids/sub-A7").rglob("*") if path.is_file()}
    again = CliRunner().invoke(edge_export, ["nights/anna", "--bids", "bids"])
    assert (again.exit_code, "already has sub-A7" in again.stderr) == (2, True)
    invoke(edge_export, released / "nights" / "anna", "--bids", "bids", "--participant", "B1")
    assert Path("bids/participants.tsv").read_text().split() == ["participant_id", "sub-A7", "sub-B1"]
    assert {path: path.read_bytes() for path in stored} == stored
