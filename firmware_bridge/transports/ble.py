"""Bluetooth Low Energy through bleak. Import this module only when it is needed: bleak is slow to load."""

import asyncio
import re
import sys
from collections import deque
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from bleak import BleakClient, BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData

from firmware_bridge.errors import DeviceError
from firmware_bridge.transports.link import InterruptibleClock, Stopped

_SCAN_S = 10.0
_CONNECT_S = 20.0
_CALL_S = 5.0
_INBOX_PACKETS = 65536

_T = TypeVar("_T")


def _no_bluetooth(error: Exception) -> DeviceError:
    reason = (
        "no system D-Bus" if isinstance(error, FileNotFoundError | ConnectionError) else _first_line(error)
    )
    return DeviceError(
        f"Bluetooth is not available ({reason}). Check that there is an adapter, then try "
        "'sudo rfkill unblock bluetooth', 'sudo systemctl start bluetooth' and 'bluetoothctl power on'."
    )


def _first_line(error: Exception) -> str:
    text = error.args[0] if error.args and isinstance(error.args[0], str) else str(error)
    return text.strip().partition("\n")[0].rstrip(".") or type(error).__name__


def scan(duration_s: float) -> list[tuple[BLEDevice, AdvertisementData]]:
    try:
        return list(asyncio.run(BleakScanner.discover(duration_s, return_adv=True)).values())
    except Exception as error:  # bleak does not wrap errors from sockets or D-Bus
        raise _no_bluetooth(error) from error


def _matches(wanted: str, address: str, name: str | None) -> bool:
    """Match an address, a name or a name's first words: Muse matches Muse-1A2B, but Muse-1 does not."""
    return wanted.lower() == address.lower() or bool(
        re.match(rf"{re.escape(wanted)}(?![a-z0-9])", name or "", re.IGNORECASE)
    )


async def _find_still_connected(wanted: str) -> BLEDevice | None:
    """Find a board that a killed process left connected. It does not advertise, so a scan would miss it."""
    if sys.platform != "linux":
        return None
    from dbus_fast import BusType, Message, MessageType, unpack_variants
    from dbus_fast.aio import MessageBus

    bus = MessageBus(bus_type=BusType.SYSTEM)
    try:
        await bus.connect()
        call = Message("org.bluez", "/", "org.freedesktop.DBus.ObjectManager", "GetManagedObjects")
        reply = await bus.call(call)
    finally:
        bus.disconnect()
    if reply.message_type == MessageType.METHOD_RETURN:
        for path, interfaces in unpack_variants(reply.body[0]).items():
            known = interfaces.get("org.bluez.Device1", {})
            if known.get("Connected") and _matches(wanted, known["Address"], known.get("Name")):
                return BLEDevice(known["Address"], known.get("Name"), {"path": path, "props": known})
    return None


async def _find(wanted: str) -> BLEDevice | None:
    with suppress(Exception):  # if Bluetooth is not available, the scan says why
        if device := await asyncio.wait_for(_find_still_connected(wanted), _CALL_S):
            return device
    scanning = BleakScanner.find_device_by_filter(
        lambda seen, advertised: _matches(wanted, seen.address, advertised.local_name or seen.name), _SCAN_S
    )
    return await asyncio.wait_for(scanning, _SCAN_S + _CONNECT_S)


class BleLink:
    """A `GattLink` through bleak, with a private event loop that runs only during calls of its methods.

    bleak's callback only queues each notification, so nothing slow runs in it. Each reconnection makes a new
    link, so no old subscription can deliver a packet twice.
    """

    def __init__(self, wanted: str, clock: InterruptibleClock) -> None:
        self.name = self.address = wanted
        self.clock = clock
        self._inbox: deque[tuple[str, bytes]] = deque(maxlen=_INBOX_PACKETS)
        self._client: BleakClient | None = None
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        try:
            self._runner.run(self._until_stopped(self._connect(wanted)))
        except BaseException:
            self.close()
            raise

    async def _connect(self, wanted: str) -> None:
        try:
            device = await _find(wanted)
        except Exception as error:
            raise _no_bluetooth(error) from error
        if device is None:
            raise DeviceError(
                f"No BLE board {wanted} is in range. Switch it on, and disconnect it from any phone or other "
                "program; edge-doctor lists the boards that it sees."
            )
        self.name, self.address = device.name or wanted, device.address
        self._client = BleakClient(device, timeout=_CONNECT_S)
        try:
            await self._client.connect()
        except Exception as error:
            raise DeviceError(
                f"Could not connect to {self.name} ({_first_line(error)}). Bring it closer, or restart it."
            ) from error
        self.characteristics = {each.uuid: each for each in self._client.services.characteristics.values()}

    async def _until_stopped(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.ensure_future(work)
        while not (await asyncio.wait([task], timeout=0.1))[0]:
            if self.clock.stopped.is_set():
                task.cancel()
                await asyncio.wait([task], timeout=_CALL_S)
                raise Stopped
        task.result()

    def subscribe(self, uuid: str) -> None:
        self._call(
            self._connected().start_notify(uuid, lambda _, data: self._inbox.append((uuid, bytes(data))))
        )

    def read(self, uuid: str) -> bytes:
        return bytes(self._call(self._connected().read_gatt_char(uuid)))

    def write(self, uuid: str, data: bytes) -> None:
        response = "write-without-response" not in self.characteristics[uuid].properties
        self._call(self._connected().write_gatt_char(uuid, data, response=response))

    def notifications(self, wait_s: float) -> list[tuple[str, bytes]]:
        self._runner.run(asyncio.sleep(wait_s))
        if self.clock.stopped.is_set():
            raise Stopped
        if not self._inbox:
            self._connected()
        packets = list(self._inbox)
        self._inbox.clear()
        return packets

    def close(self) -> None:
        if self._client is not None:
            with suppress(DeviceError):
                self._call(self._client.disconnect())
        self._runner.close()

    def _connected(self) -> BleakClient:
        if self._client is None or not self._client.is_connected:
            raise DeviceError(f"{self.name} has disconnected. Check its battery, and bring it closer.")
        return self._client

    def _call(self, work: Coroutine[Any, Any, _T]) -> _T:
        try:
            return self._runner.run(asyncio.wait_for(work, _CALL_S))
        except Exception as error:
            raise DeviceError(
                f"The link to {self.name} failed ({_first_line(error)}). "
                "Check its battery, and bring it closer."
            ) from error
