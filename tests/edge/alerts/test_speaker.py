"""The real aplay, with ALSA's own plugin that writes to a file in place of a sound card."""

import numpy as np
import pytest
from scipy.signal import periodogram

from edge.alerts import AlarmSummary, check_outputs, send_test_alert
from edge.alerts.outputs import speaker
from tests.edge.alerts.helpers import eventually, settings_of, start

ALARM, WARNING = (speaker.TONES[each].pcm for each in (AlarmSummary.ALARM, AlarmSummary.WARNING))


@pytest.fixture(autouse=True)
def _aplay(program):
    program("aplay")


def device_for(path):
    return f"file:FILE={path},FORMAT=raw"


def played(path, pcm):
    return path.exists() and pcm in path.read_bytes()


def test_the_alarm_is_louder_than_the_warning_and_differs_in_pitch_and_rhythm():
    def describe(pcm):
        sound = np.frombuffer(pcm, "<i2") / 32768
        frequencies, power = periodogram(sound, speaker.RATE_HZ)
        on = np.abs(sound[: len(sound) // 480 * 480]).reshape(-1, 480).max(axis=1) > 0.05
        return round(frequencies[power.argmax()], -1), np.sum(on[1:] & ~on[:-1]), sound.std()

    alarm, warning = describe(ALARM), describe(WARNING)
    assert (alarm[:2], warning[:2]) == ((520, 5), (660, 2))
    assert alarm[2] > 2 * warning[2]


def test_each_state_plays_its_tone_and_the_test_alert_both(alerts_with, tmp_path, reports):
    table = {"speaker": True, "speaker_device": device_for(card := tmp_path / "card")}
    assert send_test_alert(settings_of(**table))[0].ok
    assert played(card, WARNING + ALARM)
    card.unlink()
    alerts = alerts_with(**table)
    for event, tone in (start("bad_electrode", "medium"), WARNING), (start(), ALARM):
        alerts.on_event(event)
        eventually(lambda tone=tone: played(card, tone))
    assert (alerts.alarm_state().can_wake, reports) == (True, [])


def test_an_acknowledgement_cuts_the_sound_short(alerts_with, tmp_path, monkeypatch, reports):
    """A stand-in that would play for ever, since the file takes a whole burst at once."""
    (player := tmp_path / "aplay").write_text(
        f'#!/bin/sh\nif [ "$(wc -c)" = 0 ]; then echo quiet >{tmp_path}/state; exit; fi\n'
        f"echo playing >{tmp_path}/state; exec sleep 300"
    )
    player.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setattr(speaker, "STUCK_AFTER_S", 300)
    alerts, state = alerts_with(speaker=True), tmp_path / "state"
    alerts.on_event(start())
    eventually(lambda: state.exists() and state.read_text() == "playing\n")
    alerts.acknowledge()
    eventually(lambda: state.read_text() == "quiet\n")
    assert reports == []


def test_a_missing_device_is_a_fault_before_any_alarm_and_is_tried_again(
    alerts_with, tmp_path, reports, monkeypatch
):
    monkeypatch.setattr(speaker, "RETRY_S", 0.05)
    monkeypatch.setenv("ALSA_CONFIG_PATH", str(cards := tmp_path / "cards"))
    cards.touch()
    alerts_with(speaker=True, speaker_device="usb")
    assert "speaker is failing. It cannot play" in eventually(lambda: reports)[0][2]
    cards.write_text("pcm.usb { type null }")
    eventually(lambda: len(reports) == 2)


def test_a_missing_player_is_named_with_its_package(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "alsa-utils" in check_outputs(settings_of(speaker=True))[0].detail
