"""Home-made boards, which send frames or lines of text over a serial port or the Nordic UART service.

They stream without being asked to, and nothing is ever sent to them.
"""

import struct
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.boards.base import (
    INT24_MAX,
    NOTIFY,
    WRITE,
    BlePeripheral,
    BleSupport,
    Board,
    BoardOptions,
    Emulator,
    Firmware,
    Packet,
    Session,
    electrode_offsets_uv,
    place_electrodes,
    to_int16,
    to_int24,
)
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.protocols import cyton, frames
from firmware_bridge.protocols.frames import FrameDecoder
from firmware_bridge.protocols.text import TextDecoder
from firmware_bridge.stream import Samples, StreamInfo, StreamItem
from firmware_bridge.transports.link import UART_FROM_BOARD, UART_SERVICE, UART_TO_BOARD, ByteLink, UartLink

_STEP_S = 0.1
_ACCELEROMETER_HZ = 25  # as a Cyton's
_START_S = 8.0  # an Arduino restarts when its port is opened


class HomeMadeSession:
    """In place of a handshake, it waits until the first samples have been decoded."""

    def __init__(
        self, link: ByteLink, decoder: TextDecoder | FrameDecoder, *, electrodes: tuple[str, ...] | None
    ) -> None:
        self.wrap_samples = decoder.wrap_samples
        self._link, self._decoder, self._electrodes = link, decoder, electrodes
        self._has_undecoded_bytes = False
        self._pending: list[StreamItem] = [decoder.info] if isinstance(decoder, TextDecoder) else []
        for _ in range(round(_START_S / _STEP_S)):
            self._pending = self.poll(_STEP_S)
            if any(isinstance(item, Samples) for item in self._pending):
                return
            if decoder.problem:
                raise InputError(decoder.problem)
        raise DeviceError(self.explain_silence())

    def poll(self, wait_s: float) -> list[StreamItem]:
        data = self._link.receive(wait_s)
        items, self._pending = self._pending, []
        self._has_undecoded_bytes |= bool(data)
        for item in self._decoder.feed(data):
            self._has_undecoded_bytes = False
            items.append(place_electrodes(item, self._electrodes) if isinstance(item, StreamInfo) else item)
        return items

    def explain_silence(self) -> str:
        if self._decoder.problem:
            return self._decoder.problem
        if self._has_undecoded_bytes:
            form = "lines of numbers" if isinstance(self._decoder, TextDecoder) else "eeg-edge frames"
            return f"What comes from {self._link.name} is not {form}. Check --baud and --device."
        return f"No samples come from {self._link.name}. Check the board's battery and its firmware."

    def close(self) -> None:
        self._link.close()


def _start_frames(link: ByteLink, options: BoardOptions) -> Session:
    return HomeMadeSession(link, FrameDecoder(), electrodes=options.electrodes)


def _start_text(link: ByteLink, options: BoardOptions) -> Session:
    labels, rate_hz, uv_per_count = options.electrodes, options.rate_hz, options.uv_per_count
    assert labels  # `needs_format` makes `open_board` require all three.
    assert rate_hz
    assert uv_per_count
    decoder = TextDecoder(labels=labels, rate_hz=rate_hz, uv_per_count=uv_per_count)
    return HomeMadeSession(link, decoder, electrodes=None)


class _HomeMadeFirmware(Firmware):
    """An ADS1299 at gain 24 on a microcontroller."""

    device: str
    streams_on_connect = True
    uv_per_count = cyton.UV_PER_COUNT

    def __init__(self, *, rate_hz: float | None, labels: Sequence[str] | None, seed: int) -> None:
        labels = tuple(labels or cyton.ELECTRODES[:8])
        self.info = StreamInfo(self.device, 250.0 if rate_hz is None else rate_hz, labels)
        if not 1 <= self.info.rate_hz <= 100_000 or len(labels) > frames.MAX_CHANNELS:
            raise InputError(
                f"An emulated board has at most {frames.MAX_CHANNELS} channels, at 1 to 100,000 Hz."
            )
        self.offsets_uv = electrode_offsets_uv(len(labels), 20_000, seed)
        self._counter = 0

    def boot(self) -> list[Packet]:
        self.streaming, self._counter = True, 0
        return [("", b"ADS1299 found\r\n")]

    def _counts(self, uv: NDArray[np.float64]) -> NDArray[np.int32]:
        return to_int24((uv + self.offsets_uv) / self.uv_per_count).T


class TextFirmware(_HomeMadeFirmware):
    device = "text"

    def host_options(self) -> dict[str, Any]:
        scale = {"rate_hz": self.info.rate_hz, "uv_per_count": self.uv_per_count}
        return super().host_options() | {"electrodes": self.info.labels, **scale}

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        table = np.column_stack((self._counter + np.arange(uv.shape[1]), self._counts(uv)))
        self._counter += len(table)
        line = b"%d, " * table.shape[1] + b"\r\n"
        return [("", line * len(table) % tuple(table.ravel().tolist()))]


class FramesFirmware(_HomeMadeFirmware):
    device = "frames"
    has_accelerometer = True
    _description_due = 0

    def boot(self) -> list[Packet]:
        self._description_due = 0
        return super().boot()

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        channels = len(self.info.labels)
        values = (
            np.ascontiguousarray(self._counts(uv), "<i4").view(np.uint8).reshape(-1, channels, 4)[..., :3]
        )
        step = min(10, (frames.MAX_PAYLOAD_BYTES - frames.SAMPLES.size) // (3 * channels))
        if acceleration_g is not None:
            step = min(step, max(1, int(self.info.rate_hz // _ACCELEROMETER_HZ)))
        sent = []
        for start in range(0, len(values), step):
            if self._counter >= self._description_due:
                self._description_due = self._counter + round(self.info.rate_hz)
                sent.append(self._description())
            if acceleration_g is not None:
                milli_g = to_int16(1000 * acceleration_g[:, start]).tolist()
                sent.append(frames.encode_frame(frames.FrameType.ACCELERATION, struct.pack("<3h", *milli_g)))
            piece = values[start : start + step]
            head = frames.SAMPLES.pack(channels, 3, self._counter % 2**32)
            sent.append(frames.encode_frame(frames.FrameType.SAMPLES, head + piece.tobytes()))
            self._counter += len(piece)
        return [("", b"".join(sent))]

    def _description(self) -> bytes:
        fields = (len(self.info.labels), 3, self.info.rate_hz, self.uv_per_count, -INT24_MAX - 1, INT24_MAX)
        labels = ",".join(self.info.labels).encode("ascii", "replace")
        return frames.encode_frame(frames.FrameType.DESCRIPTION, frames.DESCRIPTION.pack(*fields) + labels)


_PERIPHERAL = BlePeripheral("HomeMade-E001", UART_SERVICE, {UART_TO_BOARD: WRITE, UART_FROM_BOARD: NOTIFY})


def _over_nordic_uart(start: Callable[[ByteLink, BoardOptions], Session]) -> BleSupport:
    return BleSupport(
        start=lambda link, options: start(UartLink(link), options),
        service=UART_SERVICE,
        characteristics=(UART_FROM_BOARD,),
    )


FRAMES_BOARD = Board(
    title="Nordic UART board",
    start_serial=_start_frames,
    ble=_over_nordic_uart(_start_frames),
    rate_advice="Check the rate in the firmware.",
    emulators={
        "frames": Emulator(FramesFirmware, takes_layout=True),
        "frames-ble": Emulator(FramesFirmware, _PERIPHERAL, takes_layout=True),
    },
)
TEXT_BOARD = Board(
    title="Nordic UART board",
    start_serial=_start_text,
    ble=_over_nordic_uart(_start_text),
    needs_format=True,
    rate_advice="Check --rate.",
    emulators={
        "text": Emulator(TextFirmware, takes_layout=True),
        "text-ble": Emulator(TextFirmware, _PERIPHERAL, takes_layout=True),
    },
)
