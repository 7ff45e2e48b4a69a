"""The examples of docs/reference/outputs.md."""

import re
from pathlib import Path

import yaml

from edge.alerts import send_test_alert
from edge.alerts.outputs.mqtt import _home_assistant_discovery
from tests.edge.alerts.helpers import settings_of

PAGE = (Path(__file__).resolve().parents[3] / "docs/reference/outputs.md").read_text()


def example(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def test_the_automation_is_triggered_by_a_discovered_entity():
    discovered = [each["default_entity_id"] for each in _home_assistant_discovery("a", "bedroom").values()]
    (entity,) = {trigger["entity_id"] for trigger in yaml.safe_load(example("yaml"))["triggers"]}
    assert entity in discovered


def test_the_program_takes_the_test_alert(tmp_path, capfd):
    (lamp := tmp_path / "lamp").write_text(example("python"))
    lamp.chmod(0o755)
    assert send_test_alert(settings_of(program=str(lamp)))[0].ok
    assert "lamp on for test_alert" in capfd.readouterr().err
