"""Checks of the computer: runtime, speed, storage, the boards that it can find, and the system's settings.

`deploy/install.sh` makes the settings that are checked here.
"""

import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from edge.alerts import read_journal
from edge.detection import Monitor, Settings
from edge.doctor import Check, CheckVerdict
from edge.live.loop import TURN_S
from edge.model import Model
from edge.model.runtime import find_runtime
from edge.synthetic import TEN_TWENTY, SyntheticEeg, script
from firmware_bridge.discovery import list_ports, scan_ble
from firmware_bridge.errors import EegEdgeError

_SPEED_TRIAL_S = 30
_COMFORTABLE_SHARE = 0.5
_LITTLE_SPACE_MB = 500
_BLE_SCAN_S = 4.0
_ANSWER_S = 10.0
_SHORTEST_WATCHDOG_S = 60
_SECONDS_IN = {"": 1, "s": 1, "sec": 1, "ms": 0.001, "m": 60, "min": 60, "h": 3600}
# A file in a later folder replaces its namesake in an earlier one.
_SYSTEMD_FOLDERS = ("usr/lib/systemd", "usr/local/lib/systemd", "run/systemd", "etc/systemd")


def check_system() -> Check:
    detail = (
        f"eeg-edge {importlib.metadata.version('eeg-edge')}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, {platform.system()} on {platform.machine()}."
    )
    return Check("system", CheckVerdict.OK, detail)


def check_runtime(name: str | None) -> Check:
    try:
        runtime = find_runtime(name)
    except EegEdgeError as error:
        return Check("runtime", CheckVerdict.FAILED, str(error))
    return Check("runtime", CheckVerdict.OK, f"{runtime.name} {runtime.version}.")


def check_speed(models: Sequence[Model], settings: Settings) -> Check:
    """Uses blocks as small as the live loop's, and wall-clock time so that other programs' load counts."""
    eeg = SyntheticEeg(script(("background", _SPEED_TRIAL_S)), electrodes=TEN_TWENTY)
    try:
        monitor = Monitor(eeg.info, models, settings)
    except EegEdgeError:
        return Check(
            "speed", CheckVerdict.NOTE, "Not timed: the model needs channels outside the 10-20 system."
        )
    took_s = []
    for block in eeg.blocks(TURN_S):
        began_s = time.perf_counter()
        monitor.feed(block)
        took_s.append(time.perf_counter() - began_s)
    share = float(np.mean(took_s[len(took_s) // 2 :])) / TURN_S  # Nothing is scored at first.
    detail = f"Scoring {len(monitor.pairs)} pairs takes {share:.1%} of real time."
    verdict = CheckVerdict.OK
    if share >= _COMFORTABLE_SHARE:
        verdict = CheckVerdict.WARNING if share < 1 else CheckVerdict.FAILED
        detail += " Stop other programs, check the cooling, or use a smaller model."
    return Check("speed", verdict, detail, {"share_of_real_time": round(share, 4)})


def check_folder(name: str, folder: Path, cure: str) -> Check:
    """Whether the folder could be written to. It is not created, as another user may run edge-run."""
    try:
        existing = next(place for place in (folder, *folder.absolute().parents) if place.exists())
        with tempfile.TemporaryFile(dir=existing):
            free_mb = shutil.disk_usage(existing).free // 10**6
    except OSError as error:
        return Check(name, CheckVerdict.FAILED, f"Cannot write to {folder}: {error.strerror}. {cure}")
    if free_mb < _LITTLE_SPACE_MB:
        return Check(name, CheckVerdict.WARNING, f"{folder} has only {free_mb} MB free. Make room.")
    return Check(name, CheckVerdict.OK, f"{folder} can be written, with {free_mb / 1000:.1f} GB free.")


def check_state(folder: Path) -> Check:
    check = check_folder("state", folder, "Change its owner, or give another with --state.")
    if check.verdict is not CheckVerdict.FAILED:
        try:
            read_journal(folder)
        except EegEdgeError as error:
            return Check("state", CheckVerdict.FAILED, str(error))
    return check


def check_ports(wanted: str | None) -> Iterator[Check]:
    ports = list_ports()
    if not ports and not wanted:
        yield Check("ports", CheckVerdict.NOTE, "No serial port was found. Plug in the board or its dongle.")
    for port in ports:
        kind = "perhaps a Cyton's dongle" if port.is_cyton_dongle else port.description or "a serial port"
        verdict, detail = CheckVerdict.OK, f"{port.path} is {kind}."
        chosen = wanted is not None and Path(wanted).resolve() == Path(port.path)
        if not port.accessible:
            if chosen:
                verdict = CheckVerdict.FAILED
            else:
                verdict = CheckVerdict.WARNING if port.is_cyton_dongle else CheckVerdict.NOTE
            detail += " You may not open it. Run sudo usermod -aG dialout $USER, then log in again."
        elif (port.latency_ms or 0) > 1:
            verdict = CheckVerdict.WARNING
            detail += (
                f" Its FTDI latency timer is {port.latency_ms} ms, so data may come in bursts. Run: "
                f"echo 1 | sudo tee /sys/bus/usb-serial/devices/{Path(port.path).name}/latency_timer"
            )
        yield Check("port", verdict, detail, {"port": port.path})


def check_bluetooth() -> Iterator[Check]:
    try:
        boards = scan_ble(_BLE_SCAN_S)
    except EegEdgeError as error:
        yield Check("bluetooth", CheckVerdict.NOTE, f"{error} (Only a Bluetooth board needs this.)")
        return
    if not boards:
        yield Check(
            "bluetooth", CheckVerdict.NOTE, "No board was found. Switch it on, and close its phone app."
        )
    for board in boards:
        detail = f"{board.name or 'A board'} at {board.address} ({board.device}, {board.rssi_dbm} dBm)."
        yield Check("bluetooth", CheckVerdict.OK, detail, {"ble": board.name, "address": board.address})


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
