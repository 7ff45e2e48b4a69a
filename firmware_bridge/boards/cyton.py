"""The OpenBCI Cyton, with or without a Daisy, behind its USB dongle."""

import re
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.typing import NDArray

from firmware_bridge.boards.base import (
    Board,
    BoardOptions,
    place_electrodes,
)
from firmware_bridge.boards.emulation import (
    Emulator,
    Firmware,
    Packet,
    electrode_offsets_uv,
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
    "The dongle cannot reach the Cyton. Switch the board to PC, check its battery, and bring it closer."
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
        self._restart: LinkDown | None = None
        self._undecoded_bytes = 0
        link.send(b"b")

    def poll(self, wait_s: float) -> list[StreamItem]:
        if self._restart:
            raise DeviceError(self._restart.cause)  # A restarted board needs a new handshake.
        data = self._link.receive(wait_s)
        items, self._pending = self._pending + self._decoder.feed(data), []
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


class CytonFirmware(Firmware):
    """Emulates the board and its dongle, with the commands for streaming, gain and impedance."""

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
        self._counter = 0
        self.boot()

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
                self.streaming, self._counter = True, 0
                if self._daisy:  # the first pair of packets is invalid
                    replies += self.encode(np.full((16, 1), 1e6), None)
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
        per_sample = self._channels // 8
        numbers = self._counter + np.arange(uv.shape[1] * per_sample)
        self._counter += len(numbers)
        uv = uv + self.offsets_uv
        if self._lead_off.any():
            # The test current is 6 nA at an eighth of the packet rate, through the electrode and 2.2 kΩ.
            # With a Daisy, each sample is the mean of two conversions.
            phases = 2 * np.pi / 8 * numbers.reshape(-1, per_sample)
            uv += np.outer(self._lead_off * 6e-3 * (self.impedances_ohm + 2200), np.sin(phases).mean(axis=1))
        counts = to_int24(uv * self._gains / (-24 * cyton.UV_PER_COUNT))
        rows = np.roll(counts, 8, axis=0).T.reshape(-1, 8) if self._daisy else counts.T
        packets = np.zeros((len(numbers), cyton.PACKET_BYTES), np.uint8)
        packets[:, 0], packets[:, 1], packets[:, -1] = 0xA0, numbers % 256, 0xC0
        packets[:, 2:26] = (
            np.ascontiguousarray(rows, ">i4").view(np.uint8).reshape(-1, 8, 4)[..., 1:].reshape(-1, 24)
        )
        if acceleration_g is not None:
            fresh = np.flatnonzero(numbers % 10 == 0)  # 25 Hz
            axes = np.clip(np.rint(acceleration_g.T[fresh // per_sample] / cyton.G_PER_COUNT), -32768, 32767)
            packets[fresh, 26:32] = np.ascontiguousarray(axes, ">i2").view(np.uint8)
        return [("", packets.tobytes())]


BOARD = Board(
    title="Cyton",
    start_serial=partial(CytonSession, expect_daisy=False),
    emulators={"cyton": Emulator(partial(CytonFirmware, daisy=False))},
)
DAISY_BOARD = Board(
    title="Cyton",
    start_serial=partial(CytonSession, expect_daisy=True),
    emulators={"cyton-daisy": Emulator(partial(CytonFirmware, daisy=True))},
)
