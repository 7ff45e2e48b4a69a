import sys

import click
import pytest
from click.testing import CliRunner

from edge.alerts import NOBODY_WOKEN, AlertSettings, check_outputs
from edge.app.config import check_config
from edge.commands.flags import config_flags
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import settings_of


def test_flags_replace_the_tables_keys_and_leave_the_others():
    seen = []

    @click.command()
    @config_flags("alerts")
    def command(flags):
        table = {"webhook": "http://127.0.0.1/a", "silent": True, "button_pin": 27}
        seen.append(check_config({"alerts": table}, None, flags).alerts)

    CliRunner().invoke(
        command, ["--webhook", "http://127.0.0.1/b", "--buzzer-pin", "0"], catch_exceptions=False
    )
    assert seen == [settings_of(webhook=("http://127.0.0.1/b",), silent=True, button_pin=27, buzzer_pin=0)]


def test_a_secret_can_come_from_the_environment_and_no_repr_shows_it(monkeypatch):
    monkeypatch.setenv("TOKEN", "s3cret")
    settings = AlertSettings.from_table({"webhook": "http://127.0.0.1/${TOKEN}"})
    assert settings.outputs[0].webhook == ("http://127.0.0.1/s3cret",)
    assert "s3cret" not in repr(settings)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"webhok": "s3cret"}, "Did you mean webhook"),
        ({"webhook": "127.0.0.1/s3cret"}, "http://HOST"),
        ({"webhook": "file:///s3cret"}, "http://HOST"),
        ({"webhook": "http://127.0.0.1/s3cret word"}, "percent-encode"),
        ({"webhook": [3]}, "in quotes"),
        ({"heartbeat": ""}, "heartbeat address"),
        ({"heartbeat": "http://127.0.0.1/${EEG_EDGE_UNSET}"}, "EEG_EDGE_UNSET"),
        ({"mqtt": "mqtt://user:s3cret/x@127.0.0.1"}, "percent-encode"),
        ({"notify": "s3cret"}, "Apprise"),
        ({"notify": "s3cret/x?to=http://127.0.0.1"}, "Apprise"),
        ({"buzzer_pin": 40}, "0 to 27"),
        ({"buzzer_pin": True}, "0 to 27"),
        ({"buzzer_pin": 4, "button_pin": 4}, "both on GPIO 4"),
        ({"silent": "false"}, "without quotes"),
        ({"pause_s": float("inf")}, "1 to 3600"),
        ({"repeat_s": "60"}, "1 to 3600"),
        ({"notify_priority": "urgent"}, "medium"),
        ({"name": ""}, "one line"),
        ({"name": 3}, "in quotes"),
        ({"outputs": []}, "not a setting"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cure_and_without_its_secret(table, message):
    with pytest.raises(InputError, match=message) as caught:
        AlertSettings.from_table(table)
    assert "s3cret" not in str(caught.value)


def test_a_missing_library_names_its_extra(monkeypatch, alerts_with):
    monkeypatch.setitem(sys.modules, "gpiozero", None)
    with pytest.raises(InputError, match=r"\[gpio\]"):
        alerts_with(buzzer_pin=17)
    (check,) = check_outputs(settings_of(buzzer_pin=17))
    assert not check.ok
    assert "[gpio]" in check.detail


def test_the_start_says_when_nothing_could_wake_a_person(alerts_with, web, caplog):
    alerts_with(webhook=web.url).close()
    assert NOBODY_WOKEN not in caplog.text
    assert not alerts_with(heartbeat=web.url).alarm_state().can_wake
    assert NOBODY_WOKEN in caplog.text


def test_an_address_that_is_given_twice_is_one_output():
    urls = ["http://127.0.0.1/a", "http://127.0.0.1/b", "http://127.0.0.1/a"]
    assert list(settings_of(webhook=urls).output_factories()) == ["webhook 127.0.0.1", "webhook 127.0.0.1 #2"]
