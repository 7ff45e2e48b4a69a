import json

from click.testing import CliRunner

from edge.nights.night import find_parts
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.stream import StreamInfo
from tests.edge.nights.helpers import recording
from tests.edge.nights.study import export, judge
from train.commands.train import main

INFO = StreamInfo("text", 200.0, ("F7", "P7", "F8", "P8"))


def test_three_participants_exported_nights_train_a_model(tmp_path):
    phases = script(("background", 120), ("seizure", 40), ("background", 20))
    for person in range(3):
        folder = tmp_path / "nights" / str(person)
        player = recording(folder, INFO)
        player.feed(SyntheticEeg(phases, electrodes=INFO.labels, rate_hz=INFO.rate_hz, seed=person).read())
        player.say("seizure", onset=120)
        player.say("seizure", "end", onset=120, duration_s=40)
        player.listener.close()
        judge(find_parts(folder)[0], "real", vouch=True)
    export(tmp_path / "nights", "--bids", tmp_path / "study")

    settings = (
        "--epochs",
        "1",
        "--set",
        "epoch_windows=32",
        "--set",
        "batch_size=8",
        "--set",
        "augment=false",
    )
    result = CliRunner().invoke(main, [str(tmp_path / "study"), "--out", str(tmp_path / "run"), *settings])
    assert result.exit_code == 0, result.output
    split = json.loads((tmp_path / "run" / "run.json").read_text())["split"]
    assert sorted(split["train"] + split["validation"] + split["test"]) == ["01", "02", "03"]
