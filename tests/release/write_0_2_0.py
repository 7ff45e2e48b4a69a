"""Writes `fixtures/0.2.0` with the code of release 0.2.0 (commit 5db6228). It takes about three minutes.

The fixtures stand for files that users already have, so never write them again with later code.

    git worktree add ../release 5db6228
    PYTHONPATH=../release python tests/release/write_0_2_0.py NEW_FOLDER

To save room, the model's report, the folds' networks and the clip are deleted. The only edit makes absolute
paths relative.
"""

import json
import os
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import material
import numpy as np

from convert.crossvalidation.__main__ import main as cross_validate
from edge.commands.export import main as edge_export
from edge.labels.verdicts import Opinion, Review
from edge.model import load_model
from edge.model.folder import SHIPPED
from edge.nights.review import confirm_no_other_seizure, find_cases, set_verdict
from edge.recordings import open_recording
from firmware_bridge.emulators import emulate
from tests.edge.alerts.helpers import WebServer
from train.recipe import Recipe
from train.training import train_model

CONFIG = """\
version = 1

[board]
port = "board"
device = "frames"
wait = true

[monitor]
models = ["model"]
sensitivity = "high"

[detection]
suppression_uv = 12.5

[alerts]
name = "bedroom"
program = "sh receive.sh"
escalate = ["json://${SECOND_PERSON}"]
escalate_after_s = 10
remind_s = 300
watch_hours = "00:00-23:59"

[web]
enabled = false
url = "http://bedroom.example:8765"
review_port = 8800

[record]
folder = "nights/anna"
"""


def write_model_and_scores():
    shutil.copytree(SHIPPED / "seizure", "model", ignore=shutil.ignore_patterns("report.*"))
    scores, seizures = {}, {}
    for placement in material.VARIED_PHASES:
        _, scores[placement], seizures[placement] = material.score_varied_signal(
            load_model("model"), placement
        )
    np.savez_compressed("scores.npz", **scores)
    Path("seizures.json").write_text(json.dumps(seizures) + "\n")


def write_run_and_folds():
    settings = {"epochs": 2, "epoch_windows": 400, "batch_size": 8, "augment": False}
    train_model("eeg", "run", Recipe(settings=settings), credits=["Synthetic EEG"])
    cross_validate(["eeg", "--out", "folds", *material.CROSS_VALIDATION_FLAGS], standalone_mode=False)
    for spare in (*Path("folds").glob("*/*/run"), *Path("folds").glob("*/*/model")):
        shutil.rmtree(spare)


def write_interrupted_night():
    """A run in real time that stops in a suppression. Its program fails, and nobody acknowledges."""
    Path("config.toml").write_text(CONFIG)
    Path("receive.sh").write_text("exit 1\n")
    eeg = material.episode_signal()
    board = emulate("frames", eeg.blocks(), rate_hz=eeg.info.rate_hz, labels=eeg.info.labels, port="board")
    with closing(WebServer()) as second_person, board:
        command = [sys.executable, "-c", "from edge.commands.run import main; main()"]
        flags = ["--config", "config.toml", "--state", "state", "--duration", "100"]
        environment = os.environ | {"SECOND_PERSON": second_person.address}
        subprocess.run([*command, *flags], env=environment, check=True)
    Path("receive.sh").unlink()
    shutil.rmtree("state/clips")


def review_and_export():
    night = open_recording(next(Path("nights/anna").glob("0001_*")))
    for case in find_cases(night, Review()):
        extent_s = (55.0, 80.0) if case.event == "seizure" else (case.onset_s, case.end_s)
        set_verdict(night, case.id, Opinion.REAL, *extent_s)
    confirm_no_other_seizure(night, confirmed=True)
    edge_export(["nights/anna", "--bids", "bids", "--participant", "A7"], standalone_mode=False)


def main():
    out = Path(sys.argv[1]).resolve()
    out.mkdir(parents=True)
    os.environ["PYTHONPATH"] = str(Path(os.environ["PYTHONPATH"]).resolve())
    os.environ["XDG_CACHE_HOME"] = str(out / "cache")
    os.chdir(out)
    material.write_training_data(Path("eeg"))
    write_model_and_scores()
    write_interrupted_night()
    review_and_export()
    write_run_and_folds()
    for folder in ("eeg", "cache"):
        shutil.rmtree(folder)
    for spare in list(out.rglob("*.png")):
        spare.unlink()
    for path in out.rglob("*.json"):
        path.write_text(path.read_text().replace(f"{out}/", ""))


if __name__ == "__main__":
    main()
