"""Checks of the computer: runtime, speed, storage, and the boards that it can find."""

import importlib.metadata
import platform
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from edge.alerts import read_journal
from edge.detection import Monitor, Settings
from edge.doctor.check import Check, CheckVerdict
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
