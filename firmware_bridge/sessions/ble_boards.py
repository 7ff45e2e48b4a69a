"""The Ganglion and the Muse."""

from collections.abc import Collection
from contextlib import suppress

from firmware_bridge.errors import DeviceError, InputError
from firmware_bridge.protocols import ganglion, muse
from firmware_bridge.sessions.session import place_electrodes
from firmware_bridge.stream import StreamItem
from firmware_bridge.transports.ble import UART_FROM_BOARD, BleLink
from firmware_bridge.transports.link import Clock

KEEP_ALIVE_S = 5.0


def identify(name: str, characteristics: Collection[str], *, device: str | None) -> str:
    """The kind of board, from what it offers. `device` is what the user said, if anything."""
    if muse.ATHENA in characteristics:
        raise InputError(
            f"{name} is a Muse S Athena, whose protocol eeg-edge does not read. "
            "Use a Muse 2 or an earlier Muse S."
        )
    needs = {
        "ganglion": (ganglion.DATA, ganglion.COMMANDS),
        "muse": (muse.CONTROL, *muse.EEG),
        "frames": (UART_FROM_BOARD,),
        "text": (UART_FROM_BOARD,),
    }
    fitting = [kind for kind, uuids in needs.items() if all(uuid in characteristics for uuid in uuids)]
    if not fitting:
        raise InputError(f"{name} is not a Ganglion, a Muse or a Nordic UART board. Check --ble.")
    if device is not None and device not in fitting:
        raise InputError(f"{name} is not a {device} board. Use --device {' or '.join(fitting)}.")
    return device or fitting[0]


class GanglionSession:
    """The accelerometer stays off: it costs resolution, and corrupts channel 4 in 3.0.0 and 3.0.1."""

    def __init__(self, link: BleLink, *, electrodes: tuple[str, ...] | None) -> None:
        self._link = link
        self._unsent: list[StreamItem] = [place_electrodes(ganglion.INFO, electrodes)]
        version = link.read(ganglion.VERSION) if ganglion.VERSION in link.characteristics else b"2"
        major = version.lstrip(b"vV ")[:1]
        if major.isdigit() and major > b"3":
            raise InputError(
                f"{link.name} has firmware {major.decode()}, and only 2 and 3 are known. Upgrade eeg-edge."
            )
        self._decoder = ganglion.Ganglion3Decoder() if major == b"3" else ganglion.Ganglion2Decoder()
        self.wrap_samples = self._decoder.wrap_samples
        link.subscribe(ganglion.DATA)
        link.write(ganglion.COMMANDS, b"b")

    def poll(self, wait_s: float) -> list[StreamItem]:
        packets = (packet for _, packet in self._link.notifications(wait_s))
        items, self._unsent = self._unsent + self._decoder.feed(packets), []
        return items

    def explain_silence(self) -> str:
        return _connected_but_silent(self._link)

    def close(self) -> None:
        with suppress(DeviceError):
            self._link.write(ganglion.COMMANDS, b"s")
        self._link.close()


class MuseSession:
    def __init__(self, link: BleLink, clock: Clock, *, electrodes: tuple[str, ...] | None) -> None:
        self._link, self._clock = link, clock
        self._unsent: list[StreamItem] = [place_electrodes(muse.INFO, electrodes)]
        self._decoder = muse.MuseDecoder()
        self.wrap_samples = self._decoder.wrap_samples
        for uuid in (muse.CONTROL, *muse.EEG, muse.ACCELEROMETER, muse.TELEMETRY):
            if uuid in link.characteristics:
                link.subscribe(uuid)
        for text in ("h", "p21", "s", "d"):
            self._send(text)

    def poll(self, wait_s: float) -> list[StreamItem]:
        if self._clock.now_s() - self._sent_at_s >= KEEP_ALIVE_S:
            self._send("k")
        items, self._unsent = self._unsent + self._decoder.feed(self._link.notifications(wait_s)), []
        return items

    def explain_silence(self) -> str:
        return _connected_but_silent(self._link)

    def close(self) -> None:
        with suppress(DeviceError):
            self._send("h")
        self._link.close()

    def _send(self, text: str) -> None:
        self._link.write(muse.CONTROL, muse.command(text))
        self._sent_at_s = self._clock.now_s()


def _connected_but_silent(link: BleLink) -> str:
    return f"{link.name} is connected but sends no usable samples. Check its battery, and bring it closer."
