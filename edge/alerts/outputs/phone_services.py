"""What differs between phone services: priorities, links, buttons, quotas, and what a refusal means.

Apprise takes options from the address alone, so each message gets an address of its own. It also hides the
service's answer, which `recorded_responses` recovers from the HTTP library beneath it.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode

from edge.alerts.outputs.base import FinalRefusalError, OutputError
from edge.alerts.outputs.http import error_for_status
from edge.alerts.outputs.quota import USUAL_DAILY_LIMIT, Quota
from edge.events import Priority
from edge.support.extras import import_extra

_ACCOUNT_TIMEOUT_S = 2.0
_NTFY_QUOTA_SPENT = 42908
_NTFY_MOST_BUTTONS = 3
_PUSHOVER_RETRY_S = 5.0
_responses: ContextVar[list[Any] | None] = ContextVar("responses", default=None)


@dataclass(frozen=True)
class Notification:
    title: str
    body: str
    loudness: Priority
    """High wakes a sleeper, medium makes the usual sound, and low makes none."""
    page_url: str | None = None
    acknowledge_url: str | None = None


class Service:
    """Any service that Apprise knows. Subclasses add what one service can do beyond a title and a body."""

    priorities: tuple[int, int, int] | None = None
    """The service's own, for low, medium and high loudness."""
    link_option: str | None = None

    def __init__(self, url: str, plugin: Any) -> None:
        self._url, self._plugin = url, plugin
        query = url.partition("?")[2].replace(";", "&")
        self._users_options = {key.strip().lower(): value for key, value in parse_qsl(query)}

    def address_for(self, notification: Notification) -> str:
        """The user's address with this message's options. An option that the user gave is kept."""
        options = urlencode(self._options(notification), quote_via=quote)
        return f"{self._url}{'&' if '?' in self._url else '?'}{options}" if options else self._url

    def body_for(self, notification: Notification) -> str:
        """The link to the page goes here if the service has no free option for it."""
        if notification.page_url and self.link_option in (None, *self._users_options):
            return f"{notification.body}\n{notification.page_url}"
        return notification.body

    def current_quota(self, known: Quota | None, now: datetime) -> Quota | None:
        return known

    def quota_in(self, response: Any) -> Quota | None:
        """What an answer to a message tells of the quota."""
        return None

    def is_quota_spent(self, response: Any) -> bool:
        return False

    def error_for(self, response: Any | None) -> OutputError:
        """Why a message was not taken. `response` is None if there was no HTTP error."""
        if response is None:
            return OutputError("The service did not take it. Check the network, the address and its token.")
        return error_for_status(response.status_code, response.headers.get("Retry-After"))

    def _options(self, notification: Notification) -> dict[str, object]:
        options: dict[str, object] = {}
        if self.priorities:
            options["priority"] = self.priorities[notification.loudness.rank]
        if self.link_option and notification.page_url:
            options[self.link_option] = notification.page_url
        return {key: value for key, value in options.items() if key not in self._users_options}


class Gotify(Service):
    priorities = 3, 5, 8


class Ntfy(Service):
    priorities = 2, 4, 5
    link_option = "click"

    def __init__(self, url: str, plugin: Any) -> None:
        super().__init__(url, plugin)
        self._tells_its_quota = True

    def current_quota(self, known: Quota | None, now: datetime) -> Quota | None:
        """Ask the server, which also counts other senders at this address, and earlier runs."""
        if known is None:
            self._tells_its_quota = True
        told = self._ask_for_quota(now) if self._tells_its_quota else None
        return told or known or Quota.daily(now, limit=USUAL_DAILY_LIMIT, remaining=USUAL_DAILY_LIMIT)

    def is_quota_spent(self, response: Any) -> bool:
        with suppress(ValueError, KeyError, TypeError):
            return bool(response.json()["code"] == _NTFY_QUOTA_SPENT)
        return False

    def _ask_for_quota(self, now: datetime) -> Quota | None:
        plugin, requests = self._plugin, import_extra("requests", extra="apprise")
        server = f"http{'s' * plugin.secure}://{plugin.host}{f':{plugin.port}' if plugin.port else ''}"
        try:
            response = requests.get(
                f"{plugin.cloud_notify_url if plugin.mode == 'cloud' else server}/v1/account",
                auth=None if plugin.token else plugin.request_auth,
                headers={"Authorization": f"Bearer {plugin.token}"} if plugin.token else {},
                verify=plugin.verify_certificate,
                timeout=_ACCOUNT_TIMEOUT_S,
                allow_redirects=False,
            )
        except requests.RequestException:
            return None
        try:
            account = response.json()
            limit, remaining = account["limits"]["messages"], account["stats"]["messages_remaining"]
            return Quota.daily(now, limit=int(limit), remaining=int(remaining))
        except (ValueError, KeyError, TypeError):
            self._tells_its_quota = response.status_code >= 500  # Otherwise, ask again tomorrow.
            return None

    def _options(self, notification: Notification) -> dict[str, object]:
        options, users = super()._options(notification), self._users_options.get("actions", "").strip("; ")
        # ntfy would refuse the whole message for a fourth button, or for a mix of JSON and short form.
        has_room = users.count(";") + 1 < _NTFY_MOST_BUTTONS and not users.startswith("[")
        if notification.acknowledge_url and has_room:
            button = f"http, Acknowledge, {notification.acknowledge_url}, method=POST, clear=true"
            options["actions"] = f"{button}; {users}" if users else button
        return options


class Pushover(Service):
    # Not 2 for an alarm: each repeat would open an emergency that an answer on the page cannot close.
    priorities = -1, 0, 1
    link_option = "url"

    def quota_in(self, response: Any) -> Quota | None:
        with suppress(ValueError, KeyError, OverflowError, OSError):
            limit, remaining, reset = (
                int(response.headers[f"X-Limit-App-{name}"]) for name in ("Limit", "Remaining", "Reset")
            )
            return Quota(limit, remaining, datetime.fromtimestamp(reset, UTC))
        return None

    def is_quota_spent(self, response: Any) -> bool:
        return response.status_code == 429 and "Retry-After" not in response.headers

    def error_for(self, response: Any | None) -> OutputError:
        """Pushover asks that no request which got a 4xx is repeated, and for 5 s before any retry."""
        error = super().error_for(response)
        if response is not None and error.client_error and response.status_code != 429:
            cause = f"Pushover answers HTTP {response.status_code}. Check the user key and the token."
            error = FinalRefusalError(cause, client_error=True)
        error.wait_s = max(error.wait_s, _PUSHOVER_RETRY_S)
        return error

    def _options(self, notification: Notification) -> dict[str, object]:
        shortened = {} if "overflow" in self._users_options else {"overflow": "truncate"}  # Or it is refused.
        return super()._options(notification) | shortened


def service_for(url: str, plugin: Any) -> Service:
    """`plugin` is what Apprise made of the address."""
    kinds = {"ntfy": Ntfy, "Pushover": Pushover, "Gotify": Gotify}
    return kinds.get(str(plugin.service_name), Service)(url, plugin)


@contextmanager
def recorded_responses() -> Iterator[list[Any]]:
    """Collects each HTTP response that Apprise gets within the block, and no other thread's."""
    _observe_requests()
    responses: list[Any] = []
    token = _responses.set(responses)
    try:
        yield responses
    finally:
        _responses.reset(token)


@functools.cache
def _observe_requests() -> None:
    session = import_extra("requests", extra="apprise").Session
    send = session.send

    @functools.wraps(send)
    def send_and_record(*arguments: Any, **options: Any) -> Any:
        response = send(*arguments, **options)
        if (responses := _responses.get()) is not None:
            responses.append(response)
        return response

    session.send = send_and_record
