"""The boards that can be emulated."""

from collections.abc import Sequence
from typing import Any

from firmware_bridge.emulators.boards.ble_boards import Ganglion, Muse
from firmware_bridge.emulators.boards.serial_boards import Cyton, Firmware, FrameBoard, TextBoard
from firmware_bridge.errors import InputError
from firmware_bridge.protocols.cyton import ELECTRODES
from firmware_bridge.protocols.frames import MAX_CHANNELS
from firmware_bridge.stream import StreamInfo

ON_SERIAL = ("cyton", "cyton-daisy", "text", "frames")
ON_BLE = ("ganglion", "ganglion-2", "muse", "text-ble", "frames-ble")
EMULATED = ON_SERIAL + ON_BLE


def make_firmware(
    device: str, *, rate_hz: float | None = None, labels: Sequence[str] | None = None, seed: int = 0
) -> Firmware:
    if device not in EMULATED:
        raise InputError(f"There is no emulator for {device!r}. Choose from {', '.join(EMULATED)}.")
    kind = device.removesuffix("-ble")
    if kind in ("text", "frames"):
        info = StreamInfo(kind, 250.0 if rate_hz is None else rate_hz, tuple(labels or ELECTRODES[:8]))
        if not 1 <= info.rate_hz <= 100_000 or len(info.labels) > MAX_CHANNELS:
            raise InputError(f"An emulated board has at most {MAX_CHANNELS} channels, at 1 to 100,000 Hz.")
        return TextBoard(info, seed=seed) if kind == "text" else FrameBoard(info, seed=seed)
    if rate_hz is not None or labels is not None:
        raise InputError(
            f"A {device} has its own rate and channels. Only text and frames boards take others."
        )
    if kind == "muse":
        return Muse(seed=seed)
    if kind.startswith("ganglion"):
        return Ganglion(version=2 if kind == "ganglion-2" else 3, seed=seed)
    return Cyton(daisy=kind == "cyton-daisy", seed=seed)


def layout(device: str, *, rate_hz: float | None = None, labels: Sequence[str] | None = None) -> StreamInfo:
    """The rate and the channels that an emulator's signal must have."""
    return make_firmware(device, rate_hz=rate_hz, labels=labels).info


def host_options(firmware: Firmware) -> dict[str, Any]:
    """What `open_board` must be told, besides where the board is."""
    info = firmware.info
    if isinstance(firmware, TextBoard):
        scale = {"rate_hz": info.rate_hz, "uv_per_count": firmware.uv_per_count}
        return {"device": info.device, "electrodes": info.labels, **scale}
    return {"device": info.device}
