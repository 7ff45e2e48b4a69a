"""A fake BlueZ on a private D-Bus daemon, with just enough for bleak to find and use one emulated board.

It never touches the system's bus: a host sees it only through DBUS_SYSTEM_BUS_ADDRESS.
"""

import asyncio
import shutil
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from dbus_fast import Message, MessageType, Variant
from dbus_fast.aio import MessageBus

from firmware_bridge.boards.base import BlePeripheral, Packet
from firmware_bridge.emulators.faults import FaultKind
from firmware_bridge.emulators.player import SignalPlayer
from firmware_bridge.errors import DeviceError
from firmware_bridge.transports.link import UART_FROM_BOARD

ADDRESS = "AA:BB:CC:DD:EE:01"

_ADAPTER = "/org/bluez/hci0"
_DEVICE = f"{_ADAPTER}/dev_{ADDRESS.replace(':', '_')}"
_SERVICE = f"{_DEVICE}/service0010"
_PROPERTIES = "org.freedesktop.DBus.Properties"
_OBJECTS = "org.freedesktop.DBus.ObjectManager"
_TICK_S = 0.02
_ADVERTISING_S = 0.1
_RESOLVING_S = 0.2
_UART_PAYLOAD_BYTES = 244
_SIGNATURES = {bool: "b", str: "s", list: "as", bytes: "ay", int: "q"}
_SPECIAL_SIGNATURES = {"Adapter": "o", "Device": "o", "Service": "o", "RSSI": "n"}


@contextmanager
def private_bus(folder: Path) -> Iterator[str]:
    """Run a D-Bus daemon on a socket in `folder`, and give its address."""
    program = shutil.which("dbus-daemon")
    if program is None:
        raise DeviceError("Emulating a BLE board needs dbus-daemon. Try 'sudo apt install dbus-daemon'.")
    address = f"unix:path={quote(str(folder / 'bus'))}"
    daemon = [program, "--session", "--nofork", "--print-address", f"--address={address}"]
    # The shell ends the daemon when our end of its input closes, even if this process is killed. In a session
    # of its own, the daemon outlives Ctrl-C long enough for the host to stop the board.
    command = [
        "/bin/sh",
        "-c",
        '"$@" 2>/dev/null & exec >&-; read -r _; kill $! 2>/dev/null; wait',
        "sh",
        *daemon,
    ]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
    ) as shell:
        assert shell.stdout is not None
        if not shell.stdout.readline():
            raise DeviceError(f"dbus-daemon could not listen in {folder}. Set TMPDIR to a short path.")
        yield address


def _variants(properties: dict[str, Any]) -> dict[str, Variant]:
    return {
        name: Variant(_SPECIAL_SIGNATURES.get(name) or _SIGNATURES[type(value)], value)
        for name, value in properties.items()
    }


class FakeBlueZ:
    def __init__(self, player: SignalPlayer, peripheral: BlePeripheral, bus_address: str) -> None:
        self._player, self._bus_address = player, bus_address
        self._peripheral = peripheral
        self.name = self._peripheral.name
        self.ready = threading.Event()
        self._paths = {
            uuid: f"{_SERVICE}/char{17 + 2 * n:04x}"
            for n, uuid in enumerate(self._peripheral.characteristics)
        }
        self._objects: dict[str, tuple[str, dict[str, Any]]] = {}
        self._subscribed: set[str] = set()
        self._subscriber: str | None = None
        self._connected = self._discovering = False
        self._advertised_s = 0.0

    def serve(self, stop: threading.Event, done: threading.Event) -> None:
        asyncio.run(self._serve(stop, done))

    async def _serve(self, stop: threading.Event, done: threading.Event) -> None:
        self._bus = await MessageBus(bus_address=self._bus_address).connect()
        try:
            adapter = {"Address": "00:00:00:00:00:01", "Powered": True, "Discovering": False}
            self._add(_ADAPTER, "Adapter1", **adapter, Roles=["central"])
            self._bus.add_message_handler(self._answer)
            await self._bus.request_name("org.bluez")
            self.ready.set()
            while not stop.is_set():
                packets = self._player.advance(time.monotonic())
                for start in range(0, len(packets), 64):
                    self._notify(packets[start : start + 64])
                    if self._player.behind or len(packets) > 64:
                        await self._wait_for_host(stop)
                self._advertise_or_disconnect()
                if self._player.finished and not done.is_set():
                    await self._wait_for_host(stop)
                    done.set()
                await asyncio.sleep(0 if self._player.behind else _TICK_S)
        finally:
            self._bus.disconnect()
            with suppress(Exception):
                await self._bus.wait_for_disconnect()  # type: ignore[no-untyped-call]

    async def _wait_for_host(self, stop: threading.Event) -> None:
        """Wait until the host has read its messages. D-Bus has no back-pressure, so ping the host instead."""
        if self._subscriber:
            ping = Message(self._subscriber, "/", "org.freedesktop.DBus.Peer", "Ping")
            reply = asyncio.ensure_future(self._bus.call(ping))
            while not reply.done() and not stop.is_set():
                await asyncio.wait([reply], timeout=0.1)
            reply.cancel()

    def _present(self) -> bool:
        return self._player.finished or not self._player.has_fault(FaultKind.UNPLUG, FaultKind.RESTART)

    def _advertise_or_disconnect(self) -> None:
        if not self._present():
            self._disconnect()
        elif (
            self._discovering
            and not self._connected
            and time.monotonic() > self._advertised_s + _ADVERTISING_S
        ):
            self._advertised_s = time.monotonic()
            if _DEVICE in self._objects:
                # bleak reports a known device again only when a property changes.
                self._change(_DEVICE, RSSI=-121 - self._objects[_DEVICE][1]["RSSI"])
                return
            names = {"Address": ADDRESS, "AddressType": "random", "Name": self.name, "Alias": self.name}
            state = {"Connected": False, "Paired": False, "ServicesResolved": False, "RSSI": -60}
            uuids = [self._peripheral.service] if self._peripheral.advertises_service else []
            self._add(_DEVICE, "Device1", **names, **state, Adapter=_ADAPTER, UUIDs=uuids)

    def _answer(self, call: Message) -> Message | None:
        if call.message_type != MessageType.METHOD_CALL:
            return None
        if call.member == "GetManagedObjects":
            everything = {path: {name: _variants(values)} for path, (name, values) in self._objects.items()}
            return Message.new_method_return(call, "a{oa{sa{sv}}}", [everything])
        if call.path not in self._objects:
            return None
        properties = self._objects[call.path][1]
        match call.member:
            case "Get" if call.body[1] in properties:
                return Message.new_method_return(call, "v", [_variants(properties)[call.body[1]]])
            case "ReadValue":
                value = self._player.firmware.read_characteristic(properties["UUID"])
                return Message.new_method_return(call, "ay", [value])
            case "StartDiscovery" | "StopDiscovery":
                self._discovering = call.member == "StartDiscovery"
                self._change(_ADAPTER, Discovering=self._discovering)
            case "Connect" if not self._present():
                return Message.new_error(call, "org.bluez.Error.Failed", "Software caused connection abort")
            case "Connect":
                self._connect()
            case "Disconnect":
                self._disconnect()
            case "StartNotify":
                if not self._subscribed:
                    self._player.connect(time.monotonic())
                self._subscribed.add(call.path)
                self._subscriber = call.sender
                self._change(call.path, Notifying=True)
            case "StopNotify":
                self._subscribed.discard(call.path)
                self._change(call.path, Notifying=False)
            case "WriteValue":
                self._notify(self._player.receive(bytes(call.body[0])))
            case "SetDiscoveryFilter":
                pass
            case _:
                return None
        return Message.new_method_return(call)

    def _connect(self) -> None:
        self._connected = True
        self._change(_DEVICE, Connected=True)
        if _SERVICE not in self._objects:
            self._add(_SERVICE, "GattService1", UUID=self._peripheral.service, Device=_DEVICE, Primary=True)
            for uuid, path in self._paths.items():
                state = {
                    "Flags": list(self._peripheral.characteristics[uuid]),
                    "Value": b"",
                    "Notifying": False,
                    "MTU": 247,
                }
                self._add(path, "GattCharacteristic1", UUID=uuid, Service=_SERVICE, **state)
        asyncio.get_running_loop().call_later(
            _RESOLVING_S, lambda: self._change(_DEVICE, ServicesResolved=self._connected)
        )

    def _disconnect(self) -> None:
        if self._connected:
            self._connected = self._player.firmware.streaming = False
            self._player.disconnect()
            self._subscribed, self._subscriber = set(), None
            self._change(_DEVICE, ServicesResolved=False)
            self._change(_DEVICE, Connected=False)

    def _notify(self, packets: list[Packet]) -> None:
        for uuid, data in packets:
            path = self._paths[uuid or UART_FROM_BOARD]
            if path in self._subscribed:
                for start in range(0, len(data), _UART_PAYLOAD_BYTES):
                    self._change(path, Value=data[start : start + _UART_PAYLOAD_BYTES])

    def _add(self, path: str, interface: str, **properties: Any) -> None:
        self._objects[path] = (f"org.bluez.{interface}", properties)
        body = [path, {f"org.bluez.{interface}": _variants(properties)}]
        self._bus.send(Message.new_signal("/", _OBJECTS, "InterfacesAdded", "oa{sa{sv}}", body))

    def _change(self, path: str, **changed: Any) -> None:
        interface, properties = self._objects[path]
        properties.update(changed)
        body = [interface, _variants(changed), []]
        self._bus.send(Message.new_signal(path, _PROPERTIES, "PropertiesChanged", "sa{sv}as", body))
