"""The address at which another machine finds a page."""

import fcntl
import socket
import struct
import sys
from contextlib import suppress
from pathlib import Path

_SIOCGIFADDR = 0x8915


def page_url(host: str, port: int) -> str:
    """A browser keeps the token for one host, so every link that we give must name the same."""
    host = _own_address() if host in ("0.0.0.0", "::") else host
    return f"http://{f'[{host}]' if ':' in host else host}:{port}/"


def _own_address() -> str:
    """This machine's IPv4 address on the way to the router. Many phones cannot look up its name."""
    if sys.platform == "linux":
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            for interface in _routed_interfaces():
                with suppress(OSError):
                    request = struct.pack("256s", interface.encode())
                    return socket.inet_ntoa(fcntl.ioctl(probe, _SIOCGIFADDR, request)[20:24])
    return f"{socket.gethostname().split('.')[0]}.local"


def _routed_interfaces() -> list[str]:
    """Those with a default route come first, the preferred one leading."""
    routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
    routes.sort(key=lambda route: (route[7] != "00000000", int(route[6])))  # The mask, and the metric.
    return [route[0] for route in routes if route[0] != "lo"]
