"""The link and the Acknowledge button of a phone's notification, and the route that the button calls.

A notification passes through someone else's server, so it never holds the page's token. The button has a
token of its own, which lists its alarms and is signed with the page's. Nothing is stored, so the button
still works after a restart.
"""

import base64
import json
from collections.abc import Sequence
from dataclasses import dataclass
from http import HTTPStatus
from typing import TYPE_CHECKING

from edge.pages.access import Access, is_loopback
from edge.pages.server import PageResponse, PageServer, page_url

if TYPE_CHECKING:
    from edge.alerts import Alerts

ROUTE = "/acknowledge/"
_ANY_SITE = {"Access-Control-Allow-Origin": "*"}
"""ntfy's web app presses the button from its own site. The token alone decides, never a cookie."""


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
        return page_url(self.access.host, self.port)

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
