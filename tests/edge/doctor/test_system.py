"""The operating system's checks, on a folder that stands for its root."""

from pathlib import Path

import pytest

from edge.doctor.machine import check_operating_system

SHIPPED_JOURNAL = (Path(__file__).parents[3] / "deploy" / "journald.conf").read_text()
PI_JOURNAL = {"usr/lib/systemd/journald.conf.d/40-rpi-volatile-storage.conf": "[Journal]\nStorage=volatile"}
PI_WATCHDOG = {"usr/lib/systemd/system.conf.d/40-watchdog.conf": "[Manager]\nRuntimeWatchdogSec=1m"}
SHORT_WATCHDOG = {"etc/systemd/system.conf": "[Manager]\n#RuntimeWatchdogSec=off\nRuntimeWatchdogSec=15"}


@pytest.fixture
def checked(tmp_path):
    def check(name, files, *, uses_ble=False, uses_pins=False):
        for path, text in {"etc/systemd/journald.conf": "#Storage=auto", **files}.items():
            (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / path).write_text(text + "\n")
            (tmp_path / path).chmod(0o755)
        checks = check_operating_system(uses_ble=uses_ble, uses_pins=uses_pins, root=tmp_path)
        return next(each for each in checks if each.name == name)

    return check


def radio(number, kind="bluetooth", *, soft=0, hard=0):
    values = {"type": kind, "name": f"hci{number}", "soft": soft, "hard": hard}
    return {f"sys/class/rfkill/rfkill{number}/{key}": str(value) for key, value in values.items()}


@pytest.mark.parametrize(
    ("files", "uses_ble", "verdict", "words"),
    [
        (radio(0, soft=1), True, "failed", "sudo rfkill unblock bluetooth"),
        (radio(0, soft=1), False, "warning", "sudo rfkill unblock bluetooth"),
        (radio(0) | radio(1, soft=1), True, "warning", "(hci1)"),
        (radio(0, hard=1), True, "failed", "a switch"),
        (radio(0) | radio(1, "wlan", soft=1), True, "ok", "not blocked"),
    ],
)
def test_a_block_fails_only_if_the_board_has_no_other_radio(files, uses_ble, verdict, words, checked):
    check = checked("rfkill", files, uses_ble=uses_ble)
    assert (check.verdict, words in check.detail) == (verdict, True)


@pytest.mark.parametrize(("answer", "verdict"), [("on", "warning"), ("off", "ok"), ("", "note")])
def test_the_driver_is_asked_about_power_saving(answer, verdict, checked, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    iw = f'#!/bin/sh\n[ "$*" = "dev wlan0 get power_save" ] && echo "Power save: {answer}"'
    assert checked("wi-fi", {"bin/iw": iw, "sys/class/net/wlan0/phy80211/name": "phy0"}).verdict == verdict


@pytest.mark.parametrize(
    ("files", "verdict"),
    [
        ({}, "warning"),
        ({"var/log/journal/file": ""}, "ok"),
        (PI_JOURNAL | {"var/log/journal/file": ""}, "warning"),
        (PI_JOURNAL | {"etc/systemd/journald.conf": "[Journal]\nStorage=persistent"}, "warning"),
        (PI_JOURNAL | {"etc/systemd/journald.conf.d/zz-eeg-edge.conf": SHIPPED_JOURNAL}, "ok"),
    ],
)
def test_the_journal_is_judged_by_the_setting_that_wins(files, verdict, checked):
    assert checked("system journal", files).verdict == verdict


@pytest.mark.parametrize(
    ("files", "verdict"),
    [
        ({}, "ok"),
        (SHORT_WATCHDOG, "warning"),
        (SHORT_WATCHDOG | PI_WATCHDOG, "ok"),
        ({"etc/systemd/system.conf.d/own.conf": "RuntimeWatchdogSec = 20 seconds"}, "warning"),
        ({"etc/systemd/system.conf": "RuntimeWatchdogSec=1min 30s"}, "ok"),
        ({"etc/systemd/system.conf": "RuntimeWatchdogSec=off"}, "ok"),
    ],
)
def test_a_hardware_watchdog_under_a_minute_is_a_warning(files, verdict, checked):
    assert checked("watchdog", files).verdict == verdict


@pytest.mark.parametrize(("source", "verdict"), [("", "ok"), ("import _absent", "warning")])
def test_lgpio_is_tried_if_a_pin_is_used(source, verdict, checked, tmp_path, monkeypatch):
    monkeypatch.delenv("GPIOZERO_PIN_FACTORY", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"))
    check = checked("lgpio", {"site/lgpio.py": source}, uses_pins=True)
    assert (check.verdict, "python3-lgpio" in check.detail) == (verdict, bool(source))
    assert checked("lgpio", {}).verdict == "note"
