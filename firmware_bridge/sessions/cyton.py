"""Talking to a Cyton through its dongle."""

from contextlib import suppress

from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.protocols.cyton import CytonDecoder
from firmware_bridge.sessions.session import place_electrodes
from firmware_bridge.stream import LinkDown, Samples, StreamItem
from firmware_bridge.transports.link import ByteLink

_STEP_S = 0.05
_QUIET_S = 0.15
_DRAIN_S = 2.0
_RESET_S = 4.0
_REPLY_S = 1.0
_CHARACTER_GAP_S = 0.012  # firmware 1 misses characters that come faster
_REPLY_BYTES = 4096
_BOARD_OFF = (
    "The dongle cannot reach the Cyton. Switch the board to PC, check its battery, and bring it closer."
)


class CytonConsole:
    """Commands and their replies. Nothing else is ever sent: stray text switches channels off."""

    def __init__(self, link: ByteLink) -> None:
        self._link = link

    def stop(self) -> None:
        """Stop the stream, and discard what is left of it."""
        self._link.send(b"s")
        quiet_s = 0.0
        for _ in range(round(_DRAIN_S / _STEP_S)):
            quiet_s = 0.0 if self._link.receive(_STEP_S) else quiet_s + _STEP_S
            if quiet_s >= _QUIET_S:
                break

    def ask(self, command: bytes, *, wait_s: float = _REPLY_S) -> bytes:
        """The reply in lower case, which lacks its closing $$$ if that did not come in time."""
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

    def reset(self, *, expect_daisy: bool = False) -> CytonDecoder:
        """Bring the board to its defaults, gain 24 among them, whatever an earlier run left."""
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
                raise InputError("The Cyton finds no Daisy. Press the Daisy home, or use --device cyton.")
            daisy = True
        self.ask(b"d")
        return CytonDecoder(daisy=daisy)


class CytonSession:
    def __init__(self, link: ByteLink, *, electrodes: tuple[str, ...] | None, expect_daisy: bool) -> None:
        self._link = link
        self._decoder = CytonConsole(link).reset(expect_daisy=expect_daisy)
        self.wrap_samples = self._decoder.wrap_samples
        self._unsent: list[StreamItem] = [place_electrodes(self._decoder.info, electrodes)]
        self._restart: LinkDown | None = None
        self._undecoded_bytes = 0
        link.send(b"b")

    def poll(self, wait_s: float) -> list[StreamItem]:
        if self._restart:
            raise DeviceError(self._restart.cause)  # it has forgotten that it was streaming
        data = self._link.receive(wait_s)
        items, self._unsent = self._unsent + self._decoder.feed(data), []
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
