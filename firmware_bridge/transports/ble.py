"""Bluetooth Low Energy through bleak. This module is imported only when it is needed."""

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
from firmware_bridge.transports.link import Clock, Stopped

UART_SERVICE = "6e400001-b5a3-f393-e0a9-e50e24dcca9e"
UART_TO_BOARD = "6e400002-b5a3-f393-e0a9-e50e24dcca9e"
UART_FROM_BOARD = "6e400003-b5a3-f393-e0a9-e50e24dcca9e"

_SCAN_S = 10.0
_CONNECT_S = 20.0
_CALL_S = 5.0
_INBOX_PACKETS = 65536

_T = TypeVar("_T")


def _no_bluetooth(error: Exception) -> DeviceError:
    reason = "no system D-Bus" if isinstance(error, FileNotFoundError | ConnectionError) else _brief(error)
    return DeviceError(
        f"Bluetooth is not available ({reason}). Check that there is an adapter, "
        "then try 'sudo systemctl start bluetooth' and 'bluetoothctl power on'."
    )


def _brief(error: Exception) -> str:
    text = error.args[0] if error.args and isinstance(error.args[0], str) else str(error)
    return text.strip().partition("\n")[0].rstrip(".") or type(error).__name__


def scan(duration_s: float) -> list[tuple[BLEDevice, AdvertisementData]]:
    try:
        return list(asyncio.run(BleakScanner.discover(duration_s, return_adv=True)).values())
    except Exception as error:  # bleak passes on the errors of sockets and of D-Bus as they are
        raise _no_bluetooth(error) from error


def _is_called(wanted: str, address: str, name: str | None) -> bool:
    """An address, a whole name, or a name's first words: Muse finds Muse-1A2B, but Muse-1 does not."""
    return wanted.lower() == address.lower() or bool(
        re.match(rf"{re.escape(wanted)}(?![a-z0-9])", name or "", re.IGNORECASE)
    )


async def _left_connected(wanted: str) -> BLEDevice | None:
    """BlueZ keeps the connection of a process that was killed, and a connected board does not advertise."""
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
            if known.get("Connected") and _is_called(wanted, known["Address"], known.get("Name")):
                return BLEDevice(known["Address"], known.get("Name"), {"path": path, "props": known})
    return None


async def _find(wanted: str) -> BLEDevice | None:
    with suppress(Exception):  # if Bluetooth is not available, the scan says why
        if device := await asyncio.wait_for(_left_connected(wanted), _CALL_S):
            return device
    scanning = BleakScanner.find_device_by_filter(
        lambda seen, advertised: _is_called(wanted, seen.address, advertised.local_name or seen.name), _SCAN_S
    )
    return await asyncio.wait_for(scanning, _SCAN_S + _CONNECT_S)


class BleLink:
    """One connection, on an event loop of its own that runs only inside these methods.

    A notification is only queued, so nothing slow runs in bleak's callback. Each reconnection is a new
    link, which leaves no subscription behind.
    """

    def __init__(self, wanted: str, clock: Clock) -> None:
        self.name = self.address = wanted
        self._clock = clock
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
                f"Could not connect to {self.name} ({_brief(error)}). Bring it closer, or restart it."
            ) from error
        self.characteristics = {each.uuid: each for each in self._client.services.characteristics.values()}

    async def _until_stopped(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.ensure_future(work)
        while not (await asyncio.wait([task], timeout=0.1))[0]:
            if self._clock.stopped.is_set():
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
        """Pairs of a characteristic's UUID and its value."""
        self._runner.run(asyncio.sleep(wait_s))
        if self._clock.stopped.is_set():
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
                f"The link to {self.name} failed ({_brief(error)}). Check its battery, and bring it closer."
            ) from error


class UartLink:
    """The Nordic UART service as a stream of bytes."""

    def __init__(self, link: BleLink) -> None:
        self.name = link.name
        self._link = link
        link.subscribe(UART_FROM_BOARD)

    def send(self, data: bytes) -> None:
        self._link.write(UART_TO_BOARD, data)

    def receive(self, wait_s: float) -> bytes:
        return b"".join(data for _, data in self._link.notifications(wait_s))

    def close(self) -> None:
        self._link.close()
