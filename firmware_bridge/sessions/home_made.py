"""Home-made boards, which stream unasked. Nothing is ever sent to them."""

from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.protocols.frames import FrameDecoder
from firmware_bridge.protocols.text import TextDecoder
from firmware_bridge.sessions.session import place_electrodes
from firmware_bridge.stream import Samples, StreamInfo, StreamItem
from firmware_bridge.transports.link import ByteLink

_STEP_S = 0.1
_START_S = 8.0  # an Arduino restarts when its port is opened


class HomeMadeSession:
    """The handshake is to listen until the first samples make sense."""

    def __init__(
        self, link: ByteLink, decoder: TextDecoder | FrameDecoder, *, electrodes: tuple[str, ...] | None
    ) -> None:
        self.wrap_samples = decoder.wrap_samples
        self._link, self._decoder, self._electrodes = link, decoder, electrodes
        self._heard = False
        self._unsent: list[StreamItem] = [decoder.info] if isinstance(decoder, TextDecoder) else []
        for _ in range(round(_START_S / _STEP_S)):
            self._unsent = self.poll(_STEP_S)
            if any(isinstance(item, Samples) for item in self._unsent):
                return
            if decoder.problem:
                raise InputError(decoder.problem)
        raise DeviceError(self.explain_silence())

    def poll(self, wait_s: float) -> list[StreamItem]:
        data = self._link.receive(wait_s)
        items, self._unsent = self._unsent, []
        self._heard |= bool(data)
        for item in self._decoder.feed(data):
            self._heard = False
            items.append(place_electrodes(item, self._electrodes) if isinstance(item, StreamInfo) else item)
        return items

    def explain_silence(self) -> str:
        if self._decoder.problem:
            return self._decoder.problem
        if self._heard:
            form = "lines of numbers" if isinstance(self._decoder, TextDecoder) else "eeg-edge frames"
            return f"What comes from {self._link.name} is not {form}. Check --baud and --device."
        return f"No samples come from {self._link.name}. Check the board's battery and its firmware."

    def close(self) -> None:
        self._link.close()
