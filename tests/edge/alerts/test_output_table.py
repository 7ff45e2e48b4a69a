"""A new output needs only its own classes and one line in `OUTPUTS`. `Logbook` is a whole example."""

from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from edge.alerts import AlertSettings, alert_fields, send_test_alert
from edge.alerts.outputs.base import OutputFlag, OutputSettings, Receiver
from edge.alerts.settings import OUTPUTS
from edge.app.config import read_config
from edge.commands.flags import config_flags
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import eventually, settings_of, start


class Logbook(Receiver):
    def __init__(self, name, host, *, path):
        super().__init__(name, host, str(path))
        self._path = path

    def send(self, message):
        with self._path.open("a") as file:
            print(message.event.event, file=file)

    def test(self, message):
        self.send(message)
        return "Look in the logbook."


@dataclass(frozen=True, kw_only=True)
class LogbookSettings(OutputSettings):
    logbook: Path | None = field(default=None, metadata={"flag": OutputFlag("Append events here.", "FILE")})

    @property
    def can_wake(self):
        return self.logbook is not None

    def factories(self, monitor):
        if self.logbook:
            yield "logbook", partial(Logbook, path=self.logbook)


@pytest.fixture
def logbook(tmp_path):
    OUTPUTS.append(LogbookSettings)
    (path := tmp_path / "logbook").touch()
    yield path
    OUTPUTS.remove(LogbookSettings)


def test_a_listed_output_gets_a_flag_and_the_test_alert(logbook):
    @click.command()
    @config_flags("alerts")
    def command(flags):
        print(send_test_alert(read_config(None, flags).alerts)[0].detail)

    assert CliRunner().invoke(command, ["--logbook", str(logbook)]).output == "Look in the logbook.\n"
    assert logbook.read_text() == "test_alert\n"


def test_a_listed_output_has_its_key_checked_and_is_sent_events(logbook, alerts_with):
    with pytest.raises(InputError, match="logbook must be a path"):
        settings_of(logbook=3)
    alerts = alerts_with(logbook=str(logbook))
    alerts.on_event(start())
    assert eventually(logbook.read_text) == "seizure\n"
    assert alerts.alarm_state().can_wake


def test_no_two_outputs_share_a_key():
    keys = [item.name for kind in (*OUTPUTS, AlertSettings) for item in fields(kind)]
    assert sorted(keys) == sorted([*alert_fields(), "outputs"])
