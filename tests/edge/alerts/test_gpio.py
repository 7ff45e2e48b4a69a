import gpiozero
import pytest
from gpiozero.pins.mock import MockFactory

from edge.alerts import AlarmSummary, send_test_alert
from edge.alerts.outputs import gpio
from tests.edge.alerts.helpers import end, eventually, settings_of, start


@pytest.fixture
def pins(monkeypatch):
    with MockFactory() as factory:
        monkeypatch.setattr(gpiozero.Device, "pin_factory", factory)
        monkeypatch.setitem(gpio.BEEPS_S, AlarmSummary.ALARM, (0.01, 0.01))
        yield factory


def beeps(pin):
    return sum(state.state for state in pin.states)


def test_the_buzzer_sounds_past_the_end_until_the_button_is_pressed(pins, alerts_with):
    alerts = alerts_with(buzzer_pin=17, button_pin=27)
    assert beeps(pins.pin(17)) == 0
    alerts.on_event(start())
    alerts.on_event(end())
    eventually(lambda: beeps(pins.pin(17)) >= 3)
    pins.pin(27).drive_low()
    pins.pin(27).drive_high()
    assert alerts.alarm_state().summary == "quiet"
    # While it beeps, this pin changes every 10 ms.
    seen = []
    eventually(lambda: seen.append(len(pins.pin(17).states)) or seen[-10:] == [seen[-1]] * 10)
    assert not pins.pin(17).state


def test_a_warning_chirps_and_holding_the_button_pauses(pins, alerts_with, monkeypatch):
    monkeypatch.setattr(gpio, "HOLD_TO_PAUSE_S", 0.05)
    alerts = alerts_with(buzzer_pin=17, button_pin=27)
    alerts.on_event(start("bad_electrode", "medium"))
    assert eventually(lambda: beeps(pins.pin(17))) == 1
    pins.pin(27).drive_low()
    eventually(lambda: alerts.alarm_state().summary == "paused")


def test_a_long_hold_begins_standby_with_a_beep_and_leaves_no_pause(pins, alerts_with, monkeypatch):
    monkeypatch.setattr(gpio, "HOLD_TO_PAUSE_S", 0.05)
    monkeypatch.setattr(gpio, "STANDBY_BEEPS_FOR_S", 60)
    alerts = alerts_with(buzzer_pin=17, button_pin=27)
    pins.pin(27).drive_low()
    eventually(lambda: beeps(pins.pin(17)))
    assert (alerts.alarm_state().standby.by, alerts.alarm_state().paused_for_s) == ("button", 0)


def test_a_busy_pin_is_reported_and_taken_once_it_is_free(pins, alerts_with, reports, monkeypatch):
    monkeypatch.setattr(gpio, "REOPEN_S", 0.05)
    with gpiozero.LED(17):
        alerts_with(buzzer_pin=17).on_event(start())
        assert eventually(lambda: reports)[0][:2] == ("output_failed", True)
    eventually(lambda: beeps(pins.pin(17)) and len(reports) == 2)


def test_the_test_alert_beeps_and_leaves_the_buzzer_off(pins, monkeypatch):
    monkeypatch.setattr(gpio, "TEST_S", 0.5)
    pin = pins.pin(17)
    (check,) = send_test_alert(settings_of(buzzer_pin=17))
    assert check.ok
    assert beeps(pin)
    assert not pin.state
