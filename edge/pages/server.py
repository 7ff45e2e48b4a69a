"""A small HTTP and HTTPS server that applies the access rules and passes accepted requests to a site."""

import base64
import fcntl
import hashlib
import json
import logging
import math
import socket
import socketserver
import ssl
import struct
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from edge.pages.access import Access
from edge.pages.certificate import Certificate, load_certificate
from edge.pages.markup import Html, asset, asset_names, join, note, page, tag
from edge.support.stored import parse_json
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

_MOST_CONNECTIONS = 32
_MOST_BODY_BYTES = 8192
_SILENCE_S = 10
_TLS_HANDSHAKE = b"\x16"
_ASSETS = {f"/assets/{name}": name for name in asset_names() if name.endswith((".css", ".js"))}
_COOKIE_RULES = "Path=/; Max-Age=31536000; HttpOnly; SameSite=Lax"
_NEEDS_TOKEN = "This page needs its token. Add ?token=YOUR_TOKEN to the address."
_NEEDS_HTTPS = "This page now uses HTTPS. Its address begins with https://."
_POLICY = "default-src 'none'; img-src data:; base-uri 'none'; frame-ancestors 'none'"
_HEADERS = {
    "Content-Security-Policy": (
        f"{_POLICY}; script-src 'self'; style-src 'self'; connect-src 'self'; form-action 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

_SIOCGIFADDR = 0x8915


@dataclass(frozen=True)
class PageRequest:
    route: str
    """The method and the path, as in `GET /state`."""
    values: Mapping[str, Any]
    """The query of a GET, or the JSON object of a POST."""

    def number(self, name: str) -> float:
        try:
            value = float(self.values[name])
        except (KeyError, TypeError, ValueError, OverflowError):
            value = math.nan
        if not math.isfinite(value):
            raise InputError(f"{name} must be a number.")
        return value

    def text(self, name: str) -> str:
        if not isinstance(value := self.values.get(name), str):
            raise InputError(f"The request lacks {name}. Reload the page.")
        return value

    def texts(self, name: str) -> list[str]:
        value = self.values.get(name)
        if not (isinstance(value, list) and all(isinstance(each, str) for each in value)):
            raise InputError(f"{name} must be a list of strings.")
        return value


@dataclass(frozen=True)
class PageResponse:
    body: str
    media_type: str = "text/html"
    status: HTTPStatus = HTTPStatus.OK
    headers: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def json(cls, value: object) -> "PageResponse":
        return cls(json.dumps(value, separators=(",", ":"), allow_nan=False), "application/json")

    @classmethod
    def failure(cls, status: HTTPStatus, message: str) -> "PageResponse":
        return cls(message, "text/plain", status)


Site = Callable[[PageRequest], PageResponse | None]
"""Answers a request, possibly on several threads at once. None gives a 404, and an `InputError` a 400."""


class PageServer(socketserver.ThreadingTCPServer):
    """Serves on a background thread from construction until `close`, with one more for each connection."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = _MOST_CONNECTIONS

    def __init__(self, site: Site, access: Access) -> None:
        self.site, self.access = site, access
        self.open_routes: dict[str, Callable[[str], PageResponse]] = {}
        """Routes such as `POST /a/`, exempt from the access rules. Each checks a token at its path's end."""
        self.address_family = socket.AF_INET6 if ":" in access.host else socket.AF_INET
        self.certificate = certificate_for(access)
        self._changed = threading.Condition()
        self._connections: list[socket.socket] = []
        """The one that has gone longest without a request comes first."""
        try:
            super().__init__((access.host, access.port), _PageHandler)
        except OSError as error:
            raise InputError(
                f"Cannot serve the page on {access.host}:{access.port}: {error.strerror}. "
                "Choose another with --web-address."
            ) from error
        if self.certificate:
            log.info("The page's certificate has the SHA-256 fingerprint %s", self.certificate.fingerprint)
        threading.Thread(target=self.serve_forever, args=(0.25,), name="page", daemon=True).start()

    @property
    def url(self) -> str:
        return page_url(self.access, self.server_address[1])

    @property
    def url_to_log(self) -> str:
        """The address to log, which leaves the token out."""
        return self.url + ("?token=YOUR_TOKEN" if self.access.token else "")

    def close(self) -> None:
        _drop(self.socket)  # On Linux this wakes the serving thread, which would wait out its poll.
        self.shutdown()
        self.server_close()
        with self._changed:
            for connection in self._connections:
                _drop(connection)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        """The limit protects the monitor's memory. At the limit, the longest silent connection is dropped."""
        with self._changed:
            if len(self._connections) == _MOST_CONNECTIONS:
                _drop(self._connections[0])
            if has_room := self._changed.wait_for(lambda: len(self._connections) < _MOST_CONNECTIONS, 1.0):
                self._connections.append(request)
            return has_room

    def note_request(self, connection: socket.socket) -> None:
        with self._changed:
            self._connections.remove(connection)
            self._connections.append(connection)

    def shutdown_request(self, request: Any) -> None:
        with self._changed, suppress(ValueError):  # One that found no room is not listed.
            self._connections.remove(request)
            self._changed.notify()
        super().shutdown_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):  # a dropped connection is normal, so do not log it
            log.exception("The page failed. This is a defect: please report it.")


def _drop(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


class _PageHandler(BaseHTTPRequestHandler):
    server: PageServer
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def setup(self) -> None:
        """Shake hands on the connection's own thread, so that a slow TLS client delays no other."""
        self._accepted: socket.socket = self.request
        self._accepted.settimeout(_SILENCE_S)
        certificate = self.server.certificate
        if certificate and self._accepted.recv(1, socket.MSG_PEEK) == _TLS_HANDSHAKE:
            # A copy, because wrapping takes the socket over, and the server must still be able to drop it.
            self.request = certificate.context.wrap_socket(self._accepted.dup(), server_side=True)
        self._lacks_tls = bool(certificate) and not isinstance(self.request, ssl.SSLSocket)
        super().setup()

    def finish(self) -> None:
        super().finish()
        if self.request is not self._accepted:
            self.request.close()

    def do_GET(self) -> None:
        self.server.note_request(self._accepted)
        try:
            response = self._answer()
        except InputError as error:
            response = PageResponse.failure(HTTPStatus.BAD_REQUEST, str(error))
        except OSError as error:
            response = PageResponse.failure(HTTPStatus.INTERNAL_SERVER_ERROR, f"{error}. Check the disk.")
        if response.status >= HTTPStatus.BAD_REQUEST and "text/html" in self.headers.get("Accept", ""):
            response = _readable(response, self._way_forward(response))
        body = response.body.encode(errors="replace")
        self.send_response_only(response.status)
        described = {
            "Content-Type": f"{response.media_type}; charset=utf-8",
            "Content-Length": str(len(body)),
        }
        # Polls reuse their connection, to spare a TLS handshake each. Any other may have left a body unread.
        is_poll = self.command == "GET" and response.status is HTTPStatus.OK
        if not is_poll or "Transfer-Encoding" in self.headers:
            described["Connection"] = "close"
        for name, value in {**_HEADERS, **described, **response.headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        """Log nothing, because a request's URL can hold the token."""

    def _answer(self) -> PageResponse:
        access, body = self.server.access, self._read_body()
        if self._lacks_tls:
            return PageResponse.failure(HTTPStatus.BAD_REQUEST, _NEEDS_HTTPS)
        path, _, query = self.path.partition("?")
        values = dict(parse_qsl(query))
        folder, _, token = path.rpartition("/")
        if open_route := self.server.open_routes.get(f"{self.command} {folder}/"):
            return open_route(token)
        if refusal := access.refusal(self.command, self.headers):
            return PageResponse.failure(HTTPStatus.FORBIDDEN, refusal)
        if path == "/certificate.crt" and self.server.certificate:  # Every handshake shows it anyway.
            return PageResponse(self.server.certificate.authority_pem, "application/x-x509-ca-cert")
        if self.command == "GET" and access.is_token(values.get("token", "").strip()):
            cookie = f"{access.cookie}; {_COOKIE_RULES}{'; Secure' * access.https}"
            return PageResponse(
                "", status=HTTPStatus.SEE_OTHER, headers={"Location": "/", "Set-Cookie": cookie}
            )
        if not access.admits(self.headers):
            message = "That is not this page's token." if "token" in values else _NEEDS_TOKEN
            return PageResponse(
                message,
                "text/plain",
                HTTPStatus.UNAUTHORIZED,
                {"WWW-Authenticate": "Bearer"},
            )
        if path in _ASSETS:
            return PageResponse(
                asset(_ASSETS[path]), "text/css" if path.endswith(".css") else "text/javascript"
            )
        request = PageRequest(
            f"{self.command} {path}", _json_object(body) if self.command == "POST" else values
        )
        return self.server.site(request) or PageResponse.failure(
            HTTPStatus.NOT_FOUND, "There is no such page."
        )

    def _read_body(self) -> bytes:
        length = self.headers.get("Content-Length", "0")
        if not (length.isdecimal() and len(length) < 9 and int(length) <= _MOST_BODY_BYTES):
            raise InputError(f"A request may hold {_MOST_BODY_BYTES} bytes at most.")
        return self.rfile.read(int(length))

    def _way_forward(self, failure: PageResponse) -> Html | None:
        if self._lacks_tls:
            url = f"https://{self.headers.get('Host', '')}/"
            return join(tag("p", "Open and bookmark ", tag("a", url, href=url)), Html(asset("https.html")))
        return Html(asset("token.html")) if failure.status is HTTPStatus.UNAUTHORIZED else None


def _readable(failure: PageResponse, way_forward: Html | None) -> PageResponse:
    """A failure as a page that a phone can read. Its styles are inline, since the assets need the token."""
    body = page("eeg-edge", note(failure.body, tone="warning"), way_forward)
    digest = base64.b64encode(hashlib.sha256(asset("style.css").encode()).digest()).decode()
    policy = f"{_POLICY}; style-src 'sha256-{digest}'; form-action 'self'"
    headers = {**failure.headers, "Content-Security-Policy": policy}
    return PageResponse(body, status=failure.status, headers=headers)


def _json_object(body: bytes) -> dict[str, Any]:
    try:
        return parse_json(body or b"{}")
    except ValueError as error:
        raise InputError("The request must be a JSON object.") from error


def page_url(access: Access, port: int) -> str:
    """The page's address. A browser keeps the token for one host name, so all links must use the same."""
    host = _linked_host(access)
    return f"{'https' if access.https else 'http'}://{f'[{host}]' if ':' in host else host}:{port}/"


def certificate_for(access: Access) -> Certificate | None:
    """None for plain HTTP. A new certificate gets every name by which a browser may ask for the page."""
    if not access.https:
        return None
    named = urlsplit(access.url or "").hostname
    hosts = _linked_host(access), named, f"{_short_name()}.local", _short_name(), "localhost", "127.0.0.1"
    return load_certificate(filter(None, hosts))


def _linked_host(access: Access) -> str:
    return _own_address() if access.host in ("0.0.0.0", "::") else access.host


def _short_name() -> str:
    return socket.gethostname().split(".")[0]


def _own_address() -> str:
    """This machine's IPv4 address on the way to the router. Many phones cannot look up its name."""
    if sys.platform == "linux":
        with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            for interface in _routed_interfaces():
                with suppress(OSError):
                    request = struct.pack("256s", interface.encode())
                    return socket.inet_ntoa(fcntl.ioctl(probe, _SIOCGIFADDR, request)[20:24])
    return f"{_short_name()}.local"


def _routed_interfaces() -> list[str]:
    """The network interfaces. Those with a default route come first, by their metric."""
    routes = [line.split() for line in Path("/proc/net/route").read_text().splitlines()[1:]]
    routes.sort(key=lambda route: (route[7] != "00000000", int(route[6])))  # The mask, and the metric.
    return [route[0] for route in routes if route[0] != "lo"]
