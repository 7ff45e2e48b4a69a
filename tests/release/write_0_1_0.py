"""Writes `fixtures/0.1.0` with the code of release 0.1.0 (commit f1e9e1f).

The fixtures stand for files that users already have, so never write them again with later code.

    git worktree add ../release f1e9e1f
    PYTHONPATH=../release python tests/release/write_0_1_0.py NEW_FOLDER

To save room, plots and all clips but the first are deleted. The only edit makes absolute paths relative.
"""

import json
import os
import shutil
import socket
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import material
import numpy as np

from convert.conversion import convert_run
from convert.studies import read_study, run_study
from edge.alerts import AlertSettings, open_alerts
from edge.config import read_config
from edge.events import Event, Priority, State
from edge.model import load_model, load_models
from edge.nights import find_nights, open_night
from edge.nights.judging import find_cases, judge, vouch
from edge.nights.verdicts import Opinion, Review
from edge.recordings import open_recording, write_edf
from edge.scan import scan_recording
from firmware_bridge.protocols.frames import DESCRIPTION, SAMPLES, FrameType, encode_frame
from train.personal.learning import fine_tune
from train.personal.tuning import Tuning
from train.recipe import Recipe
from train.training import train_model

CONFIG = """\
version = 1

[board]
port = "/dev/ttyACM0"
device = "text"
electrodes = ["F7", "P7", "-", "F8", "P8"]
rate_hz = 200
uv_per_count = 0.5
baud = 230400
wait = true

[monitor]
models = ["model"]
runtime = "litert"
accelerator = "cpu"
state = "state"

[detection]
signal_lost_urgent_s = 30
suppression_uv = 12.5

[alerts]
name = "bedroom"
webhook = ["https://hook.example/eeg"]
mqtt = "mqtt://eeg:${MQTT_PASSWORD}@broker.example"
notify = ["ntfys://push.example/topic"]
heartbeat = "https://beat.example/eeg"
buzzer_pin = 17
button_pin = 27
silent = false
repeat_s = 30
pause_s = 300
notify_priority = "high"

[web]
enabled = true
address = "127.0.0.1:8800"
token = "sixteen-characters"

[record]
folder = "nights/anna"
cap_gb = 4
clips_cap_mb = 50
"""
STUDY = """\
version = 1
title = "A small study"
data = "../eeg"
data_kind = "synthetic"
architecture = "zhu"
seeds = [0]
folds = "by-seed"
test_windows = 40
settings = { epochs = 2, epoch_windows = 64, batch_size = 16 }

[[variants]]
name = "smoothed"
paper = "0.66"
settings = { hann_samples = 11 }

[[variants]]
name = "amplitude alone"
baseline = "amplitude"
"""


def write_model_and_scores():
    settings = {"epochs": 2, "epoch_windows": 400, "batch_size": 8, "augment": False}
    train_model("eeg", "run", Recipe(settings=settings), credits=["Synthetic EEG"])
    convert_run("run", "model")
    scores = {}
    for placement in material.SCORED_ELECTRODES:
        path = material.write_scored_recording(Path("scored.edf"), placement)
        scan = scan_recording(open_recording(path), load_models(["model"]))
        scores |= {"t": scan.t, placement: scan.scores["seizure"]}
        path.unlink()
    np.savez_compressed("scores.npz", **scores)


def write_reviewed_night():
    """Also writes the clip, and the journal's first run."""
    write_edf(Path("night.edf"), *material.night_signal())
    flags = ["--replay", "night.edf", "--record", "nights/anna", "--state", "state", "--silent"]
    subprocess.run([sys.executable, "-c", "from edge.commands.run import main; main()", *flags], check=True)
    Path("night.edf").unlink()
    night = open_night(find_nights(Path("nights/anna"))[0])
    opinions = {"seizure": Opinion.REAL, "suppression": Opinion.REAL, "slow_activity": Opinion.UNSURE}
    for case in find_cases(night, Review()):
        extent_s = (55.0, 85.0) if case.event == "seizure" else (case.onset_s, case.end_s)
        judge(night, case.id, opinions[case.event], *extent_s)
    vouch(night, no_other_seizure=True)


def write_interrupted_run():
    """The journal's second run: it reaches none of its outputs, and stops with a seizure unacknowledged."""
    with socket.socket() as closed_port:
        closed_port.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed_port.getsockname()[1]}"
        table = {"webhook": f"http://{address}/", "mqtt": f"mqtt://{address}", "notify": f"json://{address}"}
        Path("outputs.json").write_text(json.dumps(table, indent=2) + "\n")
        settings = AlertSettings.from_table(table | {"name": "bedroom"})
        alerts = open_alerts(settings, Path("state"), lambda *_, **__: None)
        lost = Event("signal_lost", State.START, Priority.HIGH, 62.0, 2.0, "No samples.", {"cause": "silent"})
        alerts.on_event(lost.stamped(datetime.now(UTC)))
        alerts.acknowledge("button")
        seizure = Event("seizure", State.START, Priority.HIGH, 104.5, 100.0, "A seizure.")
        alerts.on_event(seizure.stamped(datetime.now(UTC)))
        alerts.close()


def write_frames():
    """Two channels of 24 bits. Samples 2 to 4 are missing."""

    def samples(first, *counts):
        values = b"".join(count.to_bytes(3, "little", signed=True) for count in counts)
        return encode_frame(FrameType.SAMPLES, SAMPLES.pack(2, 3, first) + values)

    Path("frames.bin").write_bytes(
        encode_frame(FrameType.DESCRIPTION, DESCRIPTION.pack(2, 3, 250, 0.5, -1000, 1000) + b"C3,C4")
        + encode_frame(FrameType.ACCELERATION, np.array([0, -500, 1000], "<i2").tobytes())
        + samples(0, 10, -20, 30, -40)
        + samples(5, 1000, -1000)
    )


def main():
    out = Path(sys.argv[1]).resolve()
    (out / "study").mkdir(parents=True)
    os.environ["PYTHONPATH"] = str(Path(os.environ["PYTHONPATH"]).resolve())
    os.environ["XDG_CACHE_HOME"] = str(out / "cache")
    os.chdir(out)
    material.write_training_data(Path("eeg"))
    write_model_and_scores()
    write_reviewed_night()
    write_interrupted_run()
    fine_tune("nights/anna", "personal-run", load_model("model"), tuning=Tuning(epochs=1, epoch_steps=4))
    Path("config.toml").write_text(CONFIG)
    read_config(Path("config.toml")).settings()
    Path("study/study.toml").write_text(STUDY)
    run_study(read_study("study/study.toml"), "study/out", processes=1)
    write_frames()
    for folder in ("eeg", "cache"):
        shutil.rmtree(folder)
    for spare in (*out.rglob("*.png"), *sorted(out.glob("state/clips/*"))[1:]):
        spare.unlink()
    for path in (*out.rglob("run.json"), *out.rglob("night.json")):
        path.write_text(path.read_text().replace(f"{out}/", ""))


if __name__ == "__main__":
    main()
