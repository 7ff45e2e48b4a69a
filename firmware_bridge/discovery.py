"""Lists the serial ports and BLE boards of this machine, without connecting to any of them."""

import os
from dataclasses import dataclass
from pathlib import Path

from serial.tools.list_ports import comports

from firmware_bridge.boards import BOARDS

_FT231X = (0x0403, 0x6015)
_USB_SERIAL = Path("/sys/bus/usb-serial/devices")


@dataclass(frozen=True)
class Port:
    path: str
    description: str
    is_cyton_dongle: bool
    """Whether it has the same USB chip as the Cyton's dongle. Other adapters use that chip too."""
    accessible: bool
    latency_ms: int | None
    """An FTDI chip's latency timer. Above 1, data can come in bursts."""


@dataclass(frozen=True)
class BleBoard:
    name: str
    address: str
    device: str
    """The name for `--device`. Any Nordic UART board is listed as `frames`, though it may send text."""
    rssi_dbm: int


def list_ports() -> list[Port]:
    return [
        Port(
            port.device,
            "" if port.description == "n/a" else port.description,
            (port.vid, port.pid) == _FT231X,
            os.access(port.device, os.R_OK | os.W_OK),
            _latency_ms(port.device),
        )
        for port in sorted(comports())
    ]


def _latency_ms(path: str) -> int | None:
    try:
        return int((_USB_SERIAL / Path(path).name / "latency_timer").read_text())
    except (OSError, ValueError):
        return None


def scan_ble(duration_s: float = 5.0) -> list[BleBoard]:
    """The boards that advertise, strongest signal first. Raises DeviceError if Bluetooth is not available."""
    from firmware_bridge.transports.ble import scan

    boards = []
    for found, advertisement in scan(duration_s):
        name, services = advertisement.local_name or found.name or "", advertisement.service_uuids
        for device, board in BOARDS.items():
            if board.ble and (
                name.lower().startswith(board.ble.name_prefixes) or board.ble.service in services
            ):
                boards.append(BleBoard(name, found.address, device, advertisement.rssi))
                break
    return sorted(boards, key=lambda board: -board.rssi_dbm)
