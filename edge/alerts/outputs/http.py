"""The two outputs over HTTP: the webhook and the heartbeat."""

import base64
import json
import math
import socket
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from email.utils import parsedate_to_datetime
from functools import partial
from http.client import HTTPConnection, HTTPException
from typing import Any
from urllib.parse import unquote, urlsplit

from edge.alerts.outputs.base import (
    TIMEOUT_S,
    AlarmControls,
    MonitorState,
    Output,
    OutputError,
    OutputFactory,
    OutputFlag,
    OutputSettings,
    Receiver,
    RefusedError,
    TimeLimiter,
    check_url,
    describe_error,
)
from edge.alerts.rules.state import Message
from edge.support.host import Host, Worker

HEARTBEAT_S = 60.0
HEARTBEAT_RETRY_S = 10.0
THROTTLED_S = 5.0
"""The least wait after a 429."""
LONGEST_RETRY_AFTER_S = 3600.0
_SCHEMES = ("http", "https")


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow a redirect with an empty GET, so a login page's 200 would count as a delivery."""

    def redirect_request(self, *args: Any, **kwargs: Any) -> None:
        return None


class _TrackingHandler(urllib.request.HTTPHandler, urllib.request.HTTPSHandler):
    """Keeps the latest connection, so that another thread can end a request that takes too long."""

    _connection: HTTPConnection | None = None

    def do_open(self, http_class: Any, req: urllib.request.Request, **arguments: Any) -> Any:
        def connect(*where: Any, **options: Any) -> Any:
            self._connection = http_class(*where, **options)
            return self._connection

        return super().do_open(connect, req, **arguments)

    def hang_up(self) -> None:
        if self._connection and (open_socket := self._connection.sock):
            with suppress(OSError):
                open_socket.shutdown(socket.SHUT_RDWR)


class _Endpoint:
    def __init__(self, url: str, host: Host) -> None:
        parts = urlsplit(url)
        self._url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()
        self._headers = {"User-Agent": "eeg-edge"}
        if parts.username is not None:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
            self._headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
        self._handler, self._limiter = _TrackingHandler(), TimeLimiter(host)
        self._opener = urllib.request.build_opener(_NoRedirects, self._handler)

    def request(self, body: bytes | None = None) -> None:
        try:
            self._limiter.run(partial(self._request, body), TIMEOUT_S)
        finally:
            self._handler.hang_up()

    def _request(self, body: bytes | None) -> None:
        headers = self._headers | ({"Content-Type": "application/json"} if body else {})
        try:
            self._opener.open(urllib.request.Request(self._url, body, headers), timeout=TIMEOUT_S).close()
        except urllib.error.HTTPError as error:
            error.close()
            raise error_for_status(error.code, error.headers.get("Retry-After")) from None
        except (OSError, HTTPException) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            text = getattr(cause, "strerror", None) or type(cause).__name__
            raise OutputError(
                f"No answer ({text}). Check the address, the receiver and the network."
            ) from None


def error_for_status(status: int, retry_after: str | None = None) -> OutputError:
    """What an HTTP answer other than 2xx means for delivery. `retry_after` is that header's value."""
    if status < 400:
        return OutputError(f"It redirects (HTTP {status}). Give the final address.")
    if status in (401, 403, 404, 405):
        cure = "Check the address and its token or password."
        return OutputError(f"It answers HTTP {status}. {cure}", client_error=True)
    if status == 429:
        cause = "It answers HTTP 429: too many requests, or its quota is spent. Sending has slowed down."
        return OutputError(cause, client_error=True, wait_s=max(THROTTLED_S, _seconds_until(retry_after)))
    cause = f"It answers HTTP {status}. Look at the receiver's log."
    if status == 408 or status >= 502:
        return OutputError(cause, wait_s=_seconds_until(retry_after))
    # It may concern only this message, which must not block the rest.
    return RefusedError(cause, client_error=status < 500)


def _seconds_until(retry_after: str | None) -> float:
    """Retry-After holds seconds or a date. Anything else counts as no wait."""
    text = (retry_after or "").strip()
    try:
        seconds = float(text) if text[:1].isdigit() else parsedate_to_datetime(text).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0.0
    return min(max(0.0, seconds), LONGEST_RETRY_AFTER_S)


class Webhook(Receiver):
    def __init__(self, name: str, host: Host, *, url: str) -> None:
        super().__init__(name, host, url)
        self._endpoint = _Endpoint(url, host)

    def send(self, message: Message) -> None:
        self._endpoint.request(json.dumps(message.to_json(), default=str).encode())


class Heartbeat(Output):
    """A periodic GET. It stops whenever the monitor is not watching."""

    runs_when_silent = True

    def __init__(self, name: str, host: Host, *, url: str) -> None:
        super().__init__(name, host)
        self._endpoint = _Endpoint(url, host)
        self._worker: Worker | None = None
        self._is_due = False
        self._next_s = -math.inf
        self._failures = 0
        self._cause = ""

    @property
    def fault(self) -> str | None:
        return self._cause if self._failures >= 3 else None

    def start(self, controls: AlarmControls) -> None:
        self._worker = self._host.start_worker(self.name, self._step)

    def show(self, monitor_state: MonitorState) -> None:
        """Only this call makes a beat due, so the beats also stop if the alarms' timer does."""
        if self._worker and monitor_state.watching and self._host.monotonic_s() >= self._next_s:
            self._is_due, self._next_s = True, self._host.monotonic_s() + HEARTBEAT_S
            self._worker.wake()

    def test(self, message: Message) -> str:
        self._endpoint.request()
        return "One heartbeat arrived. The other machine should raise an alert when no more come."

    def close(self) -> None:
        if self._worker:
            self._worker.stop(0.0)

    def _step(self) -> None:
        if self._is_due:
            self._is_due = False
            try:
                self._endpoint.request()
                self._failures = 0
            except Exception as error:
                self._cause = describe_error(error)
                self._failures += 1
                self._next_s = self._host.monotonic_s() + _heartbeat_retry_s(error)


def _heartbeat_retry_s(error: Exception) -> float:
    if not isinstance(error, OutputError):
        return HEARTBEAT_RETRY_S
    return max(HEARTBEAT_S if error.client_error else HEARTBEAT_RETRY_S, error.wait_s)


_WEBHOOK_FLAG = OutputFlag("POST each event's JSON here. Repeatable.", "URL", repeatable=True)
_HEARTBEAT_FLAG = OutputFlag("GET this each minute, so that another machine notices a dead monitor.", "URL")


@dataclass(frozen=True, kw_only=True)
class WebhookSettings(OutputSettings):
    webhook: tuple[str, ...] = field(default=(), repr=False, metadata={"flag": _WEBHOOK_FLAG})

    def __post_init__(self) -> None:
        for url in self.webhook:
            check_url("webhook", url, _SCHEMES)

    @property
    def can_wake(self) -> bool:
        return bool(self.webhook)

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        for url in dict.fromkeys(self.webhook):
            yield f"webhook {urlsplit(url).hostname}", partial(Webhook, url=url)


@dataclass(frozen=True, kw_only=True)
class HeartbeatSettings(OutputSettings):
    heartbeat: str | None = field(default=None, repr=False, metadata={"flag": _HEARTBEAT_FLAG})

    def __post_init__(self) -> None:
        if self.heartbeat is not None:
            check_url("heartbeat", self.heartbeat, _SCHEMES)

    @property
    def can_wake(self) -> bool:
        return False

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        if self.heartbeat:
            yield f"heartbeat {urlsplit(self.heartbeat).hostname}", partial(Heartbeat, url=self.heartbeat)
