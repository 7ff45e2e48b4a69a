"""The link and the Acknowledge button of a phone's notification, and the route that the button calls.

A notification passes through someone else's server, so it never holds the page's token. The button has a
token of its own, which lists its alarms and is signed with the page's. It needs no storage, so it outlasts
a restart as those alarms do.
"""

import base64
import fcntl
import json
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from typing import TYPE_CHECKING

from edge.pages.web.access import Access, is_loopback
from edge.pages.web.server import PageResponse, PageServer

if TYPE_CHECKING:
    from edge.alerts import Alerts

ROUTE = "/acknowledge/"
_ANY_SITE = {"Access-Control-Allow-Origin": "*"}
"""ntfy's web app presses the button from its own site. The token alone decides, never a cookie."""
_SIOCGIFADDR = 0x8915


def offer_to_phones(server: PageServer, alerts: "Alerts") -> None:
    """If a phone could reach the page, link notifications to it and answer their buttons."""
    access = server.access
    if access.token and (access.url or not is_loopback(access.host)):
        links = PhoneLinks(access, server.server_address[1], alerts)
        server.open_routes[f"POST {ROUTE}"] = links.answer
        alerts.link_page(links)


@dataclass(frozen=True)
class PhoneLinks:
    access: Access
    port: int
    alerts: "Alerts"

    def page_url(self) -> str:
        if self.access.url:
            return f"{self.access.url.rstrip('/')}/"
        # Looked up for each message, since the network may come up, or change, after the start.
        host = _own_address() if self.access.host in ("0.0.0.0", "::") else self.access.host
        return f"http://{f'[{host}]' if ':' in host else host}:{self.port}/"

    def acknowledge_url(self, ids: Sequence[str], by: str) -> str:
        claim = json.dumps([by, *ids], separators=(",", ":")).encode()
        text = base64.urlsafe_b64encode(claim).decode().rstrip("=")
        return f"{self.page_url().removesuffix('/')}{ROUTE}{self.access.signed(text)}"

    def answer(self, token: str) -> PageResponse:
        text = self.access.verified(token)
        if text is None:
            message = "This button is not from this monitor, or its token has changed. Use the page."
            return PageResponse(message, "text/plain", HTTPStatus.FORBIDDEN, _ANY_SITE)
        by, *ids = json.loads(base64.urlsafe_b64decode(f"{text}=="))
        message = (
            "Acknowledged." if self.alerts.acknowledge(by, ids=ids) else "It was already answered, or over."
        )
        return PageResponse(message, "text/plain", headers=_ANY_SITE)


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
