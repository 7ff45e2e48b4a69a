"""--sensitivity, --model shipped and --accelerator, in each command that has them."""

import json
import shutil
from dataclasses import replace

import pytest
from click.testing import CliRunner

from edge.commands import bench, doctor, run, scan
from edge.model import load_models
from edge.model.folder import SHIPPED
from edge.scan import _ModelReference
from edge.synthetic import SyntheticEeg, script
from edge.synthetic.corpus import write_recording
from tests.dask_cluster import dask_cluster
from tests.edge.live.helpers import starts

WARNING = "It found 0 of 10 seizures."


@pytest.fixture(autouse=True)
def _no_bluetooth(monkeypatch, tmp_path):
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/no-bus")


def copy_model(folder, points, **more):
    """With one set of operating points for every montage."""
    shutil.copytree(SHIPPED / "seizure", folder)
    card = json.loads((folder / "card.json").read_text())
    card["operating_points"] = {
        name: {"thresholds": card["thresholds"] | changes, "figures": {}} for name, changes in points.items()
    }
    (folder / "card.json").write_text(json.dumps(card | {"montages": {}, "montage": None} | more))
    return folder


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """At high sensitivity its threshold is 0, so that even quiet EEG raises a seizure."""
    points = {"low": {"on": 1.0}, "standard": {}, "high": {"on": 0.0, "off": 0.0}}
    return copy_model(tmp_path_factory.mktemp("models") / "mine", points, warnings=[WARNING])


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    eeg = SyntheticEeg(script(("background", 20)))
    return write_recording(tmp_path_factory.mktemp("quiet") / "quiet_eeg.edf", eeg)


def output(command, *arguments, status=0):
    result = CliRunner().invoke(command.main, ["--json", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def seizures(command, *arguments):
    return len(starts(output(command, *arguments), "seizure"))


@pytest.mark.parametrize(("command", "flag"), [(run, ["--replay"]), (scan, [])])
def test_the_flag_and_the_key_choose_the_thresholds_and_the_flag_wins(command, flag, model, quiet, tmp_path):
    config = tmp_path / "config.toml"
    config.write_text('[monitor]\nsensitivity = "high"')
    given = [*flag, quiet, "--model", model]
    assert seizures(command, *given) == 0
    assert seizures(command, *given, "--sensitivity", "high") == 1
    assert seizures(command, *given, "--config", config) == 1
    assert seizures(command, *given, "--config", config, "--sensitivity", "standard") == 0


def test_worker_processes_and_a_cluster_use_the_sensitivity(model, quiet, tmp_path):
    given = [quiet, quiet, "--model", model, "--sensitivity", "high"]
    assert seizures(scan, *given, "--jobs", 2) == 2
    with dask_cluster(tmp_path) as dask:
        assert seizures(scan, *given, "--scheduler", dask.address) == 2


def test_a_worker_loads_each_model_as_the_caller_has_it(model):
    models = load_models([model], sensitivity="low")
    loaded = [_ModelReference.from_model(each).load() for each in models]
    assert [(each.sensitivity, each.is_default) for each in loaded] == [("low", False), ("standard", True)]
    assert [each.card for each in loaded] == [each.card for each in models]


def test_a_worker_whose_card_has_other_thresholds_refuses_it():
    reference = _ModelReference.from_model(load_models()[0])
    with pytest.raises(ValueError, match="differs from ours"):
        replace(reference, thresholds=replace(reference.thresholds, release_s=599)).load()


@pytest.mark.parametrize(("command", "flag"), [(run, ["--replay"]), (scan, [])])
def test_a_card_without_operating_points_refuses_another_sensitivity(command, flag, quiet, tmp_path):
    arguments = [*flag, str(quiet), "--model", str(copy_model(tmp_path / "old", {})), "--sensitivity", "low"]
    result = CliRunner().invoke(command.main, arguments)
    assert (result.exit_code, "Use standard" in result.stderr) == (2, True)


def test_the_doctor_names_the_sensitivity_and_repeats_the_cards_warnings(model):
    [report] = output(doctor, "--model", model, "--sensitivity", "low")
    checks = {check["name"]: check for check in report["checks"]}
    assert (checks["sensitivity"]["sensitivity"], checks["sensitivity"]["threshold"]) == ("low", 1.0)
    assert checks["model warning"]["verdict"] == "warning"
    assert WARNING in checks["model warning"]["detail"]


def test_the_bench_uses_the_sensitivity(model):
    [report] = output(bench, "--quick", "--only=live", "--model", model, "--sensitivity", "high")
    assert report["sensitivity"] == "high"


def test_shipped_names_the_shipped_model_in_every_command(quiet, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command, *arguments in (
        (run, "--replay", quiet),
        (scan, quiet, quiet, "--jobs", 2),
        (doctor,),
        (bench, "--quick", "--only=live"),
    ):
        assert "(seizure, shipped)" in json.dumps(output(command, *arguments, "--model", "shipped"))


def test_a_coral_that_cannot_be_used_is_a_low_priority_event_and_the_cpu_scores(model, quiet):
    events = output(run, "--replay", quiet, "--model", model, "--accelerator", "coral")
    assert [event["priority"] for event in starts(events, "accelerator_failed")] == ["low"]
    assert events[-1]["hops"] > 0
