"""The OpenBCI Cyton, with or without a Daisy, behind its USB dongle."""

import re
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.boards.base import (
    Board,
    BoardOptions,
    Emulator,
    Firmware,
    Packet,
    electrode_offsets_uv,
    place_electrodes,
    to_int16,
    to_int24,
)
from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.protocols import cyton
from firmware_bridge.stream import LinkDown, Samples, StreamItem
from firmware_bridge.transports.link import (
    ByteLink,
)

_STEP_S = 0.05
_DRAINED_AFTER_S = 0.15
_DRAIN_S = 2.0
_RESET_S = 4.0
_REPLY_S = 1.0
_CHARACTER_GAP_S = 0.012  # firmware 1 misses characters that come faster
_REPLY_BYTES = 4096
_BOARD_OFF = (
    "The dongle cannot reach the Cyton. Switch the board to PC, check its battery, and bring it closer. "
    "If it never connects, the dongle may be on another radio channel: run the OpenBCI GUI's auto-scan."
)


class CytonConsole:
    """Sends commands and reads their replies. Send nothing else: stray characters switch channels off."""

    def __init__(self, link: ByteLink) -> None:
        self._link = link

    def stop(self) -> None:
        """Stop the stream, and discard what is left of it."""
        self._link.send(b"s")
        quiet_s = 0.0
        for _ in range(round(_DRAIN_S / _STEP_S)):
            quiet_s = 0.0 if self._link.receive(_STEP_S) else quiet_s + _STEP_S
            if quiet_s >= _DRAINED_AFTER_S:
                break

    def ask(self, command: bytes, *, wait_s: float = _REPLY_S) -> bytes:
        """Send a command and return the reply in lower case. After a timeout it lacks the closing $$$."""
        reply = b""
        for character in command[:-1]:
            self._link.send(bytes((character,)))
            reply += self._link.receive(_CHARACTER_GAP_S)
        self._link.send(command[-1:])
        for _ in range(round(wait_s / _STEP_S)):
            reply = (reply[-_REPLY_BYTES:] + self._link.receive(_STEP_S)).lower()
            if b"$$$" in reply:
                break
        if b"failure" in reply:
            if b"timeout" in reply or b"system is down" in reply:
                raise DeviceError(_BOARD_OFF)
            text = reply[reply.index(b"failure") :].partition(b"$$$")[0][:100].decode("ascii", "replace")
            raise DeviceError(f"The Cyton answered {text!r}. Switch it off and on.")
        return reply

    def reset(self, *, expect_daisy: bool = False) -> cyton.CytonDecoder:
        """Restore the default settings, including gain 24, whatever an earlier run has changed."""
        self.stop()
        banner = self.ask(b"v", wait_s=_RESET_S)
        if b"$$$" not in banner:
            raise DeviceError(
                f"No Cyton answers on {self._link.name}. Check that the board is on and that the dongle's "
                "switch is at GPIO 6; for another kind of board, give --device."
            )
        daisy = b"on daisy" in banner
        if expect_daisy and not daisy:
            if b"no daisy" in self.ask(b"C"):
                raise InputError(
                    "The Cyton finds no Daisy. Push the Daisy firmly onto its pins, or use --device cyton."
                )
            daisy = True
        self.ask(b"d")
        return cyton.CytonDecoder(daisy=daisy)


class CytonSession:
    def __init__(self, link: ByteLink, options: BoardOptions, *, expect_daisy: bool) -> None:
        self._link = link
        self._decoder = CytonConsole(link).reset(expect_daisy=expect_daisy)
        self.wrap_samples = self._decoder.wrap_samples
        self._pending: list[StreamItem] = [place_electrodes(self._decoder.info, options.electrodes)]
        self._aligner = cyton.DaisyAligner() if len(self._decoder.info.labels) == 16 else None
        self._restart: LinkDown | None = None
        self._undecoded_bytes = 0
        link.send(b"b")

    def poll(self, wait_s: float) -> list[StreamItem]:
        if self._restart:
            raise DeviceError(self._restart.cause)  # A restarted board needs a new handshake.
        data = self._link.receive(wait_s)
        items, self._pending = self._pending + self._decoder.feed(data), []
        if self._aligner:
            items = [self._aligner.align(item) if isinstance(item, Samples) else item for item in items]
        self._undecoded_bytes += len(data)
        for item in items:
            if isinstance(item, Samples):
                self._undecoded_bytes = 0
            elif isinstance(item, LinkDown):
                self._restart = item
        return items

    def explain_silence(self) -> str:
        if self._undecoded_bytes > 500:
            return f"What comes from {self._link.name} is not Cyton packets. Check the dongle and --device."
        return "The Cyton has gone silent. Check its battery, and bring it closer to the dongle."

    def close(self) -> None:
        with suppress(DeviceError):
            self._link.send(b"s")
        self._link.close()


class _RateDoubler:
    """Puts a value midway after each sample, by a windowed sinc that is accurate to 0.42 of the rate."""

    REACH = 16
    """How many samples it holds back."""
    _TAPS = np.sinc(np.arange(-REACH, REACH) + 0.5) * np.kaiser(2 * REACH, 7)
    _TAPS /= _TAPS.sum()

    def __init__(self) -> None:
        self._held: NDArray[np.float64] | None = None

    def push(self, uv: NDArray[np.float64]) -> NDArray[np.float64]:
        if not uv.shape[1]:
            return uv
        before = np.repeat(uv[:, :1], self.REACH - 1, axis=1) if self._held is None else self._held
        uv = np.concatenate((before, uv), axis=1)
        ready = max(0, uv.shape[1] - len(self._TAPS) + 1)
        self._held = uv[:, ready:]
        doubled = np.zeros((len(uv), 2 * ready))
        doubled[:, ::2] = uv[:, self.REACH - 1 :][:, :ready]
        doubled[:, 1::2] = sum(tap * uv[:, lag : lag + ready] for lag, tap in enumerate(self._TAPS))
        return doubled

    def flush(self) -> NDArray[np.float64] | None:
        return None if self._held is None else self.push(np.repeat(self._held[:, -1:], self.REACH, axis=1))


class CytonFirmware(Firmware):
    """Emulates the board and its dongle, with the commands for streaming, gain and impedance.

    The board converts every channel at 250 Hz. With a Daisy, a packet holds the mean of the last two
    conversions of one half: the Daisy's if its counter is even, and 4 ms later the board's own.
    """

    has_accelerometer = True
    _GAINS = (1, 2, 4, 6, 8, 12, 24)
    _CHANNELS = b"12345678QWERTYUI"
    _COMMAND = re.compile(rb"x.{7}X|z...Z|(?P<unfinished>x.{0,7}\Z|z.{0,3}\Z)|.", re.DOTALL)

    def __init__(self, *, daisy: bool, seed: int) -> None:
        self.info = cyton.cyton_info(daisy=daisy)
        self._daisy = daisy
        self._channels = len(self.info.labels)
        self.offsets_uv = electrode_offsets_uv(self._channels, 60_000, seed)
        self.impedances_ohm = np.random.default_rng(seed).uniform(4_000, 15_000, self._channels)
        self._unread = b""
        self._start()
        self.boot()

    def _start(self) -> None:
        self._counter = 0
        self._doubler = _RateDoubler()
        self._held_g = np.zeros((3, 0))  # for the samples that the doubler holds back
        self._last_counts: NDArray[np.float64] | None = None

    def boot(self) -> list[Packet]:
        self.streaming = False
        self._set_defaults()
        lines = ["OpenBCI V3 8-16 channel", "On Board ADS1299 Device ID: 0x3E"]
        lines += ["On Daisy ADS1299 Device ID: 0x3E"] * self._daisy
        return [("", "\n".join([*lines, "LIS3DH Device ID: 0x33", "Firmware: v3.1.2", "$$$"]).encode())]

    def answer_when_off(self, data: bytes) -> list[Packet]:
        return [("", b"Failure: Communications timeout - Device failed to poll Host$$$")]

    def receive(self, data: bytes) -> list[Packet]:
        data, self._unread = self._unread + data, b""
        replies = []
        for match in self._COMMAND.finditer(data):
            if match["unfinished"]:
                self._unread = match[0]
            elif match[0] == b"v":
                replies += self.boot()
            elif match[0] == b"b":
                self._start()
                self.streaming = True
                if self._daisy:  # the first pair of packets is invalid
                    replies += self._pack(np.full((8, 2), 1e6), None)
            elif (reply := self._run_command(match[0])) and not self.streaming:
                replies.append(("", reply + b"$$$"))
        return replies

    def _run_command(self, command: bytes) -> bytes:
        if command == b"s":
            self.streaming = False
        elif command == b"d":
            self._set_defaults()
            return b"updating channel settings to default"
        elif command == b"C":
            return b"16" if self._daisy else b"no daisy to attach!8"
        elif len(command) > 1 and 0 <= (channel := self._CHANNELS.find(command[1])) < self._channels:
            if command.startswith(b"z"):
                self._lead_off[channel] = b"1" in command[2:4]
                return b"Success: Lead off set for %d" % (channel + 1)
            if command[3] in b"0123456":
                self._gains[channel] = self._GAINS[int(command[3:4])]
                return b"Success: Channel set for %d" % (channel + 1)
        return b""

    def _set_defaults(self) -> None:
        self._gains = np.full((self._channels, 1), 24.0)
        self._lead_off = np.zeros(self._channels, bool)

    def encode(self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        if not self._daisy:
            return self.encode_conversions(uv, acceleration_g)
        # In a packet, three zeros mean that there is no reading.
        moves_g = np.zeros((3, uv.shape[1])) if acceleration_g is None else acceleration_g
        moves_g = np.concatenate((self._held_g, np.repeat(moves_g, 2, axis=1)), axis=1)
        uv = self._doubler.push(uv)
        self._held_g = moves_g[:, uv.shape[1] :]
        return self.encode_conversions(uv, moves_g)

    def flush(self) -> list[Packet]:
        uv = self._doubler.flush()
        return [] if uv is None else self.encode_conversions(uv, self._held_g)

    def encode_conversions(
        self, uv: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None
    ) -> list[Packet]:
        """As `encode`, but at 250 Hz even with a Daisy, so it can carry harmonics that alias."""
        if not uv.shape[1]:
            return []
        numbers = self._counter + np.arange(uv.shape[1])
        uv = uv + self.offsets_uv
        if self._lead_off.any():
            # The test current is 6 nA at an eighth of the packet rate, through the electrode and 2.2 kΩ.
            uv += np.outer(self._lead_off * 6e-3 * (self.impedances_ohm + 2200), np.sin(np.pi / 4 * numbers))
        counts = uv * self._gains / (-24 * cyton.UV_PER_COUNT)
        if self._daisy:
            first = counts[:, :1] if self._last_counts is None else self._last_counts
            means = (np.concatenate((first, counts[:, :-1]), axis=1) + counts) / 2
            self._last_counts = counts[:, -1:]
            counts = np.where(numbers % 2, means[:8], means[8:])
        return self._pack(counts, acceleration_g)

    def _pack(self, counts: NDArray[np.float64], acceleration_g: NDArray[np.float64] | None) -> list[Packet]:
        """One packet for each column of eight counts."""
        numbers = self._counter + np.arange(counts.shape[1])
        self._counter += len(numbers)
        rows = to_int24(counts).T
        packets = np.zeros((len(numbers), cyton.PACKET_BYTES), np.uint8)
        packets[:, 0], packets[:, 1], packets[:, -1] = 0xA0, numbers % 256, 0xC0
        packets[:, 2:26] = (
            np.ascontiguousarray(rows, ">i4").view(np.uint8).reshape(-1, 8, 4)[..., 1:].reshape(-1, 24)
        )
        if acceleration_g is not None:
            fresh = np.flatnonzero(numbers % 10 == 0)  # 25 Hz
            axes = to_int16(acceleration_g.T[fresh] / cyton.G_PER_COUNT)
            packets[fresh, 26:32] = np.ascontiguousarray(axes, ">i2").view(np.uint8)
        return [("", packets.tobytes())]


BOARD = Board(
    title="Cyton",
    start_serial=partial(CytonSession, expect_daisy=False),
    has_impedance_test=True,
    emulators={"cyton": Emulator(partial(CytonFirmware, daisy=False))},
)
DAISY_BOARD = Board(
    title="Cyton",
    start_serial=partial(CytonSession, expect_daisy=True),
    has_impedance_test=True,
    emulators={"cyton-daisy": Emulator(partial(CytonFirmware, daisy=True))},
)
