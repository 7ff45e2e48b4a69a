"""Checks of the operating system's settings that a night depends on. `deploy/install.sh` makes them."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from edge.doctor.check import Check, CheckVerdict

_ANSWER_S = 10.0
_SHORTEST_WATCHDOG_S = 60
_SECONDS_IN = {"": 1, "s": 1, "sec": 1, "ms": 0.001, "m": 60, "min": 60, "h": 3600}
# A file in a later folder replaces its namesake in an earlier one.
_SYSTEMD_FOLDERS = ("usr/lib/systemd", "usr/local/lib/systemd", "run/systemd", "etc/systemd")


def check_operating_system(*, uses_ble: bool, uses_pins: bool, root: Path = Path("/")) -> Iterator[Check]:
    if sys.platform != "linux":
        return
    yield _check_rfkill(root, needed=uses_ble)
    yield from _check_wifi(root)
    yield _check_journal(root)
    yield _check_watchdog(root)
    yield _check_lgpio(needed=uses_pins)


def _check_rfkill(root: Path, *, needed: bool) -> Check:
    radios = [radio for radio in root.glob("sys/class/rfkill/*") if _read(radio / "type") == "bluetooth"]
    blocked = [radio for radio in radios if "1" in (_read(radio / "soft"), _read(radio / "hard"))]
    if not radios:
        return Check("rfkill", CheckVerdict.NOTE, "There is no Bluetooth radio to be blocked.")
    if not blocked:
        return Check("rfkill", CheckVerdict.OK, "Bluetooth is not blocked.")
    names = ", ".join(sorted(_read(radio / "name") for radio in blocked))
    if any(_read(radio / "hard") == "1" for radio in blocked):
        detail = f"Bluetooth ({names}) is blocked by a switch or by the firmware. Turn it on there."
    else:
        detail = f"Bluetooth ({names}) is blocked by rfkill. Run: sudo rfkill unblock bluetooth"
    return Check(
        "rfkill", CheckVerdict.FAILED if needed and blocked == radios else CheckVerdict.WARNING, detail
    )


def _check_wifi(root: Path) -> Iterator[Check]:
    names = sorted(radio.parent.name for radio in root.glob("sys/class/net/*/phy80211"))
    if not names:
        yield Check("wi-fi", CheckVerdict.NOTE, "There is no Wi-Fi, so no power saving to turn off.")
    for name in names:
        match _power_saving(name):
            case "off":
                yield Check("wi-fi", CheckVerdict.OK, f"Power saving is off on {name}.")
            case "on":
                detail = (
                    f"Power saving is on for {name}, which can delay or drop alerts. Run deploy/install.sh. "
                    "If it comes back: sudo nmcli connection modify NETWORK wifi.powersave disable"
                )
                yield Check("wi-fi", CheckVerdict.WARNING, detail)
            case _:
                detail = f"The power saving of {name} cannot be read. That needs: sudo apt install iw"
                yield Check("wi-fi", CheckVerdict.NOTE, detail)


def _power_saving(interface: str) -> str | None:
    """On or off. It asks the driver, because a network's own profile can override any configuration."""
    program = shutil.which("iw") or "/usr/sbin/iw"  # An ordinary user's PATH may lack sbin.
    try:
        command = [program, "dev", interface, "get", "power_save"]
        answer = subprocess.run(command, capture_output=True, text=True, timeout=_ANSWER_S)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return answer.stdout.partition(":")[2].strip()


def _check_journal(root: Path) -> Check:
    if not (root / "etc/systemd").is_dir():
        return Check("system journal", CheckVerdict.NOTE, "There is no systemd.")
    storage, file = _systemd_setting(root, "journald.conf", "Storage")
    if storage == "persistent" or (storage in ("", "auto") and (root / "var/log/journal").is_dir()):
        return Check("system journal", CheckVerdict.OK, "It is kept across reboots.")
    cause = f" (Storage={storage} in {file})" if storage else ""
    detail = (
        f"It is lost at each reboot{cause}, and with it the cause of a failure in the night. "
        "Run deploy/install.sh, or set Storage=persistent."
    )
    return Check("system journal", CheckVerdict.WARNING, detail)


def _check_watchdog(root: Path) -> Check:
    span, file = _systemd_setting(root, "system.conf", "RuntimeWatchdogSec")
    parts = re.findall(r"(\d+(?:\.\d+)?)\s*([a-z]*)", span)
    timeout_s = sum(
        float(number) * _SECONDS_IN.get(unit, _SECONDS_IN.get(unit[:1], 0)) for number, unit in parts
    )
    if 0 < timeout_s < _SHORTEST_WATCHDOG_S:
        detail = (
            f"The hardware watchdog waits only {timeout_s:g} s, which can reboot a busy Pi. "
            f"Remove RuntimeWatchdogSec from {file}, and reboot."
        )
        return Check("watchdog", CheckVerdict.WARNING, detail)
    state = f"waits {timeout_s:g} s" if timeout_s else "is left to the system"
    return Check("watchdog", CheckVerdict.OK, f"The hardware watchdog {state}.")


def _systemd_setting(root: Path, name: str, key: str) -> tuple[str, Path | None]:
    """The value that wins among systemd's file `name` and its drop-ins, and its file. Empty if unset."""
    folders = [root / folder for folder in _SYSTEMD_FOLDERS]
    main = [folder / name for folder in folders if (folder / name).exists()][-1:]
    drop_ins = {file.name: file for folder in folders for file in folder.glob(f"{name}.d/*.conf")}
    for file in reversed([*main, *(drop_ins[each] for each in sorted(drop_ins))]):
        if values := re.findall(rf"^[ \t]*{key}[ \t]*=(.*)$", _read(file), re.MULTILINE):
            return values[-1].strip(), file
    return "", None


def _check_lgpio(*, needed: bool) -> Check:
    if not needed:
        return Check("lgpio", CheckVerdict.NOTE, "Not needed, since no buzzer or button is set.")
    if (library := os.environ.get("GPIOZERO_PIN_FACTORY") or "lgpio") != "lgpio":
        return Check("lgpio", CheckVerdict.NOTE, f"Not needed, since GPIOZERO_PIN_FACTORY is {library}.")
    # Importing it starts a thread and leaves a pipe in the working directory, so another process does it.
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "import lgpio"]
        trial = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace")
    if trial.returncode == 0:
        return Check("lgpio", CheckVerdict.OK, "It is there for the buzzer and the button.")
    cause = trial.stderr.strip().rpartition("\n")[2] or f"status {trial.returncode}"
    detail = (
        f"It cannot be imported ({cause}), and a Pi 5's pins need it. Run deploy/install.sh, or "
        "sudo apt install python3-lgpio and make the environment with --system-site-packages."
    )
    return Check("lgpio", CheckVerdict.WARNING, detail)


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
