"""Phone notifications, through Apprise, within each service's quota.

The last fifth of a quota, and at most 50 messages, is kept for alarms and warnings about the wearer, their
repeats, and tests. One warning says so, and all other messages are dropped until the quota is renewed.
"""

import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, time, timedelta
from functools import partial
from typing import Any, Self
from urllib.parse import parse_qsl, quote, urlencode, urljoin

from edge.alerts.outputs.base import (
    AlarmControls,
    FinalRefusalError,
    MonitorState,
    OutputError,
    OutputFactory,
    OutputFlag,
    OutputSettings,
    PageLinks,
    Receiver,
    TimeLimiter,
    WithheldError,
)
from edge.alerts.outputs.http import error_for_status
from edge.alerts.rules.state import Alarm, Message
from edge.events import EventKind, Priority, State, title_of
from edge.support.host import Host
from edge.support.text import duration
from firmware_bridge.errors import InputError
from firmware_bridge.extras import import_extra

TIMEOUT_S = 20.0
"""Longer than a webhook's, because some services take several requests for one message."""
PAGE_WAIT_S = 3.0
"""An earlier run's alarm is due before the page is served, and waits this long for its button."""
USUAL_DAILY_LIMIT = 250
"""That of a free ntfy account. A larger quota keeps no larger reserve."""
_RESERVED_SHARE = 0.2
_CLOCK_MARGIN = timedelta(minutes=2)
"""If the service's clock were behind, yesterday's spent quota would be taken for today's."""
_QUOTA_TIMEOUT_S = 2.0
_NTFY_MOST_BUTTONS = 3
_PUSHOVER_RETRY_S = 5.0
_APPRISE_TYPES = {Priority.HIGH: "failure", Priority.MEDIUM: "warning", Priority.LOW: "info"}


@dataclass(frozen=True)
class Notification:
    title: str
    body: str
    loudness: Priority
    page_url: str | None = None
    wants_answer: bool = False
    acknowledge_url: str | None = None


@dataclass(frozen=True)
class Quota:
    limit: int
    remaining: int
    renewed_at: datetime

    @classmethod
    def daily(cls, now: datetime, *, limit: int, remaining: int) -> Self:
        """One that is renewed at the next midnight UTC."""
        tomorrow = now.astimezone(UTC).date() + timedelta(days=1)
        return cls(limit, remaining, datetime.combine(tomorrow, time(), UTC))

    @property
    def is_low(self) -> bool:
        return self.remaining <= math.ceil(_RESERVED_SHARE * min(self.limit, USUAL_DAILY_LIMIT))

    @property
    def renewal(self) -> str:
        return f"{self.renewed_at.astimezone():%H:%M on %d %b}"


class Service:
    """Any service that Apprise knows. Subclasses add what one service can do beyond a title and a body."""

    priorities: tuple[int, int, int] | None = None
    """The service's own, for low, medium and high loudness."""
    link_option: str | None = None
    spent_code: int | None = None
    """Its answer to a message once the quota is spent."""
    has_daily_limit = False
    """If it does not tell its quota, count to `USUAL_DAILY_LIMIT`."""

    def __init__(self, url: str, plugin: Any) -> None:
        self._url, self._plugin = url, plugin
        query = url.partition("?")[2].replace(";", "&")
        self._users_options = {key.strip().lower(): value for key, value in parse_qsl(query)}

    def post(self, notification: Notification) -> int | None:
        """Returns None if the service took it. Otherwise its error code, or 0 if it gave none."""
        # Apprise takes options from the address alone, so each message gets an address of its own.
        options = self._options(notification)
        query = urlencode(options, quote_via=quote)
        address = f"{self._url}{'&' if '?' in self._url else '?'}{query}" if query else self._url
        body = notification.body
        if notification.page_url and self.link_option not in options:
            body += f"\n{notification.page_url}"
        kind = _APPRISE_TYPES[notification.loudness]
        with _apprise_for(address).notify(body, notification.title, kind, body_format="text") as result:
            codes = [int(entry.message) for entry in result.logs() if entry.message.isdecimal()]
            return None if result else codes[-1] if codes else 0

    def error_for(self, code: int) -> OutputError:
        if not code:
            return OutputError("The service did not take it. Check the network, the address and its token.")
        return error_for_status(int(str(code)[:3]))  # ntfy adds two digits to the HTTP status.

    def ask_quota(self, now: datetime) -> Quota | None:
        """What the service says is left, which counts other senders and earlier runs too."""
        return None

    def _get_json(self, url: str, **options: Any) -> Any:
        requests, verify = import_extra("requests", extra="apprise"), self._plugin.verify_certificate
        return requests.get(
            url, verify=verify, timeout=_QUOTA_TIMEOUT_S, allow_redirects=False, **options
        ).json()

    def _options(self, notification: Notification) -> dict[str, object]:
        """An option that the user gave in the address is kept."""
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
    spent_code = 42908
    has_daily_limit = True

    def post(self, notification: Notification) -> int | None:
        if notification.loudness is Priority.HIGH:
            advice = "If the phone keeps ringing, swipe this away."
            notification = replace(notification, body=f"{notification.body}\n{advice}")
        return super().post(notification)

    def ask_quota(self, now: datetime) -> Quota | None:
        plugin = self._plugin
        server = f"http{'s' * plugin.secure}://{plugin.host}{f':{plugin.port}' if plugin.port else ''}"
        account = self._get_json(
            f"{plugin.cloud_notify_url if plugin.mode == 'cloud' else server}/v1/account",
            auth=None if plugin.token else plugin.request_auth,
            headers={"Authorization": f"Bearer {plugin.token}"} if plugin.token else {},
        )
        limit, remaining = account["limits"]["messages"], account["stats"]["messages_remaining"]
        return Quota.daily(now, limit=int(limit), remaining=int(remaining))

    def _options(self, notification: Notification) -> dict[str, object]:
        options, users = super()._options(notification), self._users_options.get("actions", "").strip("; ")
        # Android's app stops a looping alarm only when it is swiped away, or its topic is opened.
        # A link to tap, or a button with `clear=true`, would remove the notification and leave the sound.
        if notification.loudness is Priority.HIGH:
            options.pop("click", None)
        # ntfy would refuse the whole message for a fourth button, or for a mix of JSON and short form.
        has_room = users.count(";") + 1 < _NTFY_MOST_BUTTONS and not users.startswith("[")
        if notification.wants_answer and notification.page_url and has_room:
            button = f"view, Open to acknowledge, {notification.page_url}"
            if notification.acknowledge_url:
                button = f"http, Acknowledge, {notification.acknowledge_url}, method=POST"
            options["actions"] = f"{button}; {users}" if users else button
        return options


class Pushover(Service):
    # Not 2 for an alarm: each repeat would open an emergency that an answer on the page cannot close.
    priorities = -1, 0, 1
    link_option = "url"
    spent_code = 429

    def ask_quota(self, now: datetime) -> Quota | None:
        told = self._get_json(
            urljoin(self._plugin.notify_url, "apps/limits.json"), params={"token": self._plugin.token}
        )
        return Quota(int(told["limit"]), int(told["remaining"]), datetime.fromtimestamp(told["reset"], UTC))

    def error_for(self, code: int) -> OutputError:
        """Pushover asks that no request which got a 4xx is repeated, and for 5 s before any retry."""
        error = super().error_for(code)
        if error.client_error and code != self.spent_code:
            cause = f"Pushover answers HTTP {code}. Check the user key and the token."
            error = FinalRefusalError(cause, client_error=True)
        error.wait_s = max(error.wait_s, _PUSHOVER_RETRY_S)
        return error

    def _options(self, notification: Notification) -> dict[str, object]:
        shortened = {} if "overflow" in self._users_options else {"overflow": "truncate"}  # Or it is refused.
        return super()._options(notification) | shortened


_SERVICES = {"ntfy": Ntfy, "Pushover": Pushover, "Gotify": Gotify}


class Phone(Receiver):
    def __init__(
        self, name: str, host: Host, *, url: str, monitor: str, lowest: Priority, second_person: bool
    ) -> None:
        super().__init__(name, host, url)
        self.second_person = second_person
        self._monitor, self._lowest = monitor, lowest
        self._limiter = TimeLimiter(host)
        _keep_secrets_out_of_logs()
        if not (apprise := _apprise_for(url)):
            raise InputError(f"Apprise does not accept the address of {name}. Check it against its manual.")
        self._service = _SERVICES.get(str(apprise[0].service_name), Service)(url, apprise[0])
        self._links: PageLinks | None = None
        self._awaits_page = False
        self._last_quota: Quota | None = None
        self._refusal: str | None = None

    @property
    def fault(self) -> str | None:
        quota = self._quota
        return _spent(quota) if quota and quota.remaining <= 0 else self._refusal

    @property
    def limitation(self) -> str | None:
        quota = self._quota
        if quota is None or not quota.is_low:
            return None
        if quota.remaining <= 0:
            return f"{self.name} has spent its quota, until {quota.renewal}."
        return (
            f"{self.name} has {quota.remaining} left of its quota of {quota.limit} messages. They are kept "
            f"for alarms about the wearer until {quota.renewal}, so it will not tell you of faults."
        )

    def start(self, controls: AlarmControls) -> None:
        self._awaits_page = True

    def link_page(self, links: PageLinks) -> None:
        self._links, self._awaits_page = links, False

    def show(self, monitor_state: MonitorState) -> None:
        if monitor_state.alive:
            self._awaits_page = False

    def wants(self, message: Message) -> bool:
        is_loud_enough = message.priority.rank >= self._lowest.rank and not message.muted
        return (message.quiet or is_loud_enough) and (message.to_second or not self.second_person)

    def send(self, message: Message) -> None:
        if message.is_late and message.loudness is Priority.HIGH:
            self._host.wait_until(lambda: not self._awaits_page, PAGE_WAIT_S)
            self._awaits_page = False
        self._limiter.run(partial(self._send_within_quota, message), TIMEOUT_S)

    def test(self, message: Message) -> str:
        self.send(message)
        self._refresh_quota()
        advice = "The service took the test alert. Check that the phone rang, also in do-not-disturb."
        return f"{advice} {self.limitation}" if self.limitation else advice

    @property
    def _quota(self) -> Quota | None:
        quota = self._last_quota
        return quota if quota and self._host.now() < quota.renewed_at + _CLOCK_MARGIN else None

    def _may_use_reserve(self, message: Message) -> bool:
        event = message.event
        is_quota_warning = event.condition == (EventKind.OUTPUT_FAILED, f"{self.name} quota")
        return message.loudness is not Priority.LOW and (
            any(each.about_wearer for each in message.events)
            or event.event == EventKind.TEST_ALERT
            or (is_quota_warning and not message.repeat)
        )

    def _send_within_quota(self, message: Message) -> None:
        if not self._may_use_reserve(message):
            self._refresh_quota()
            if (quota := self._quota) and quota.is_low:
                raise WithheldError("The rest of the quota is kept for alarms about the wearer.")
        code, quota = self._service.post(self._notification(message)), self._quota
        if code is None:
            # If the service has taken it although the quota seemed spent, the count was wrong.
            self._last_quota = (
                replace(quota, remaining=quota.remaining - 1) if quota and quota.remaining > 0 else None
            )
            self._refusal = None
            return
        error = self._service.error_for(code)
        if code == self._service.spent_code:
            self._last_quota = replace(quota or self._usual_quota(), remaining=0)
            error = OutputError(_spent(self._last_quota), client_error=True, wait_s=error.wait_s)
        elif isinstance(error, FinalRefusalError):  # With no retry, the outbox would never report it.
            self._refusal = str(error)
        raise error

    def _refresh_quota(self) -> None:
        told = None
        with suppress(OSError, ValueError, KeyError, TypeError, OverflowError):  # No answer, or another one.
            told = self._service.ask_quota(self._host.now())
        self._last_quota = (
            told or self._quota or (self._usual_quota() if self._service.has_daily_limit else None)
        )

    def _usual_quota(self) -> Quota:
        return Quota.daily(self._host.now(), limit=USUAL_DAILY_LIMIT, remaining=USUAL_DAILY_LIMIT)

    def _notification(self, message: Message) -> Notification:
        notification = Notification(*notification_text(message, self._monitor), message.loudness)
        if self._links is None:
            return notification
        by = "second phone" if self.second_person else "phone"
        button = self._links.acknowledge_url(message.ids, by) if message.ids else None
        return replace(
            notification,
            page_url=self._links.page_url(),
            wants_answer=bool(message.ids),
            acknowledge_url=button,
        )


def _apprise_for(url: str) -> Any:
    """It is empty if Apprise does not accept the address."""
    apprise = import_extra("apprise", extra="apprise")
    return apprise.Apprise(url, asset=apprise.AppriseAsset(async_mode=False))


def _keep_secrets_out_of_logs() -> None:
    """These libraries' messages quote addresses, with their tokens."""
    logging.getLogger("urllib3").setLevel(logging.CRITICAL + 1)
    apprise = logging.getLogger("apprise")
    apprise.setLevel(logging.WARNING)
    apprise.addFilter(_cut_to_error_code)
    apprise.propagate = False


def _cut_to_error_code(record: logging.LogRecord) -> bool:
    """Apprise gives a service's answer only in a warning, as "error=429". `Service.post` needs that code."""
    if match := re.search(r"error=(\d{3,})", record.getMessage()):
        record.msg, record.args = match[1], ()
    return bool(match)


def _spent(quota: Quota) -> str:
    return f"Its quota is spent, so not even an alarm gets through until {quota.renewal}. Use another output."


def notification_text(message: Message, monitor: str) -> tuple[str, str]:
    """A title and a body for someone who has just woken."""
    event, repeat = message.event, message.repeat
    what, lines = title_of(event.event), [event.detail]
    if event.state is State.END:
        what += ": monitoring stopped before its end" if event.unresolved else " ended"
    if event.time:
        lines.append(f"At {event.time.astimezone():%H:%M:%S on %d %b}.")
    if repeat:
        what += " (now over)" if repeat.lead.has_ended else ""
        what += ", still going on" if repeat.is_reminder else ", not acknowledged"
        if repeat.lead.unresolved:
            lines.append("Monitoring was interrupted, so it may still be going on. Check the wearer.")
    elif message.acknowledged:
        what += ", acknowledged"
    if message.is_late or repeat:
        lines.append(f"That was {duration(message.age_s, rough=True)} ago.")
    if message.others:
        lines.append(f"Also: {', '.join(dict.fromkeys(map(_other_alarm, message.others)))}.")
    if repeat and message.to_second:
        lines.append("Nobody has answered, so the second person has been called.")
    prefix = "NOT LIVE: " * bool(event.playback) + "LATE: " * message.is_late
    return f"{prefix}{what} ({monitor})", "\n".join(lines)


def _other_alarm(alarm: Alarm) -> str:
    state = "" if alarm.active else " (its end was not seen)" if alarm.unresolved else " (now over)"
    return title_of(alarm.event.event).lower() + state


def _addresses(key: str, texts: Sequence[str]) -> list[str]:
    """Apprise allows several addresses in one text. Each needs its own options, quota and retries."""
    urls = [url.strip() for text in texts for url in re.split(r"[\s,]+(?=\w+://)", text)]
    if not all(re.match(r"[\w+.-]+://", url) for url in urls):
        raise InputError(f"The {key} address is not one of Apprise's. Write it like ntfys://HOST/TOPIC.")
    return list(dict.fromkeys(urls))


_FLAG = OutputFlag("Notify a phone at this Apprise address. Repeatable.", "URL", repeatable=True)


@dataclass(frozen=True, kw_only=True)
class PhoneSettings(OutputSettings):
    notify: tuple[str, ...] = field(default=(), repr=False, metadata={"flag": _FLAG})
    """Apprise addresses."""
    notify_priority: Priority = Priority.MEDIUM
    """The lowest priority that goes to phones."""
    escalate: tuple[str, ...] = field(default=(), repr=False)
    """Apprise addresses of a second person, who is called when nobody has answered."""

    def __post_init__(self) -> None:
        if set(_addresses("notify", self.notify)) & set(_addresses("escalate", self.escalate)):
            raise InputError("An address is in both notify and escalate. Give the second person their own.")

    @property
    def can_wake(self) -> bool:
        return bool(self.notify or self.escalate)

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        for key, texts in ("notify", self.notify), ("escalate", self.escalate):
            phone = partial(
                Phone, monitor=monitor, lowest=self.notify_priority, second_person=key == "escalate"
            )
            for url in _addresses(key, texts):
                # Name it by its scheme alone: in an Apprise address, even the host can be a token.
                yield f"{key} {url.partition('://')[0]}", partial(phone, url=url)
