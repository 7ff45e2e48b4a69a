"""Phone notifications, through Apprise."""

import logging
import re
import threading
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any

from edge.alerts.alarm_state import Alarm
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
from edge.alerts.outputs.phone_services import Notification, recorded_responses, service_for
from edge.alerts.outputs.phone_text import notification_text
from edge.alerts.outputs.quota import USUAL_DAILY_LIMIT, Claim, Quota
from edge.events import PHYSIOLOGICAL, EventKind, Priority, State
from edge.support.extras import import_extra
from edge.support.host import HOST
from firmware_bridge.errors import InputError

SECOND_PERSON = "escalate"
"""How the name of each of the second person's outputs begins."""
TIMEOUT_S = 20.0
"""Longer than a webhook's, because some services take several requests for one message."""
PAGE_WAIT_S = 3.0
"""An earlier run's alarm is due before the page is served, and waits this long for its button."""
_APPRISE_TYPES = {Priority.HIGH: "failure", Priority.MEDIUM: "warning", Priority.LOW: "info"}
_REMEMBERED_IDS = 1000


class Phone(Receiver):
    def __init__(self, name: str, *, url: str, monitor: str, lowest: Priority) -> None:
        super().__init__(name, url)
        self._url, self._monitor, self._lowest = url, monitor, lowest
        self._limiter = TimeLimiter()
        for library in ("apprise", "urllib3"):  # Their warnings quote addresses, including tokens.
            logging.getLogger(library).setLevel(logging.CRITICAL + 1)
        self._apprise = self._open(url)
        self._service = service_for(url, self._apprise[0])
        self._links: PageLinks | None = None
        self._alarms: Sequence[Alarm] = ()
        self._started_up = threading.Event()
        self._started_up.set()
        self._told: deque[str] = deque(maxlen=_REMEMBERED_IDS)
        self._last_quota: Quota | None = None
        self._refusal: str | None = None

    @property
    def fault(self) -> str | None:
        quota = self._quota
        return _spent(quota) if quota and quota.remaining <= 0 else self._refusal

    @property
    def limitation(self) -> str | None:
        quota = self._quota
        if quota is None or quota.allows(Claim.ROUTINE):
            return None
        if quota.remaining <= 0:
            return f"{self.name} has spent its quota, until {quota.renewal}."
        return (
            f"{self.name} has {quota.remaining} left of its quota of {quota.limit} messages. They are kept "
            f"for alarms until {quota.renewal}, and the last for those about the wearer."
        )

    def start(self, controls: AlarmControls) -> None:
        self._started_up.clear()

    def link_page(self, links: PageLinks) -> None:
        self._links = links
        self._started_up.set()

    def show(self, monitor_state: MonitorState) -> None:
        self._alarms = monitor_state.alarm.alarms
        if monitor_state.alive:
            self._started_up.set()

    def wants(self, priority: Priority, *, paused: bool) -> bool:
        return priority.rank >= self._lowest.rank and not paused

    def send(self, payload: Mapping[str, Any]) -> None:
        if payload.get("late") and _loudness(payload) is Priority.HIGH:
            self._started_up.wait(PAGE_WAIT_S)
            self._started_up.set()
        self._limiter.run(partial(self._send_within_quota, payload), TIMEOUT_S)

    def test(self, payload: Mapping[str, Any]) -> str:
        self.send(payload)
        self._last_quota = self._service.current_quota(self._quota, HOST.now())
        advice = "The service took the test alert. Check that the phone rang, also in do-not-disturb."
        return f"{advice} {self.limitation}" if self.limitation else advice

    @property
    def _quota(self) -> Quota | None:
        quota = self._last_quota
        return quota if quota and quota.holds_at(HOST.now()) else None

    def _open(self, url: str) -> Any:
        apprise = import_extra("apprise", extra="apprise")
        opened = apprise.Apprise(asset=apprise.AppriseAsset(async_mode=False))
        if not opened.add(url):
            raise InputError(
                f"Apprise does not accept the address of {self.name}. Check it against its manual."
            )
        return opened

    def _send_within_quota(self, payload: Mapping[str, Any]) -> None:
        claim = self._claim(payload)
        if claim is not Claim.NEW_ABOUT_THE_WEARER:  # That one goes whatever is left, so it need not wait.
            self._last_quota = quota = self._service.current_quota(self._quota, HOST.now())
            if quota and not quota.allows(claim):
                raise WithheldError("The rest of the quota is kept for alarms.")
        notification = self._notification(_with_earlier_findings(payload, self._alarms))
        address = self._service.address_for(notification)
        with recorded_responses() as responses:
            taken = (self._apprise if address == self._url else self._open(address)).notify(
                title=notification.title,
                body=self._service.body_for(notification),
                notify_type=_APPRISE_TYPES[notification.loudness],
                body_format="text",
            )
        told = self._service.quota_in(responses[-1]) if responses else None
        if not taken:
            self._last_quota = told or self._quota
            raise self._failure(next((each for each in reversed(responses) if not each.ok), None))
        self._last_quota, self._refusal = told or self._quota_after(len(responses)), None
        self._told.extend(id_ for id_ in _alarm_ids(payload) if id_ not in self._told)

    def _quota_after(self, messages: int) -> Quota | None:
        """If the service has taken a message although the quota seemed spent, the count was wrong."""
        quota = self._quota
        if quota is None or quota.remaining <= 0:
            return None
        return replace(quota, remaining=max(0, quota.remaining - messages))

    def _failure(self, response: Any | None) -> OutputError:
        error = self._service.error_for(response)
        if response is not None and self._service.is_quota_spent(response):
            quota = self._quota or Quota.daily(HOST.now(), limit=USUAL_DAILY_LIMIT, remaining=0)
            self._last_quota = replace(quota, remaining=0)
            return OutputError(_spent(quota), client_error=True, wait_s=error.wait_s)
        if isinstance(
            error, FinalRefusalError
        ):  # No retry follows, so the outbox would never call it a fault.
            self._refusal = str(error)
        return error

    def _claim(self, payload: Mapping[str, Any]) -> Claim:
        alarms = [payload, *payload.get("alarms", ())]
        ringing = _loudness(payload) is not Priority.LOW
        new = [each for each in alarms if ringing and each["id"] not in self._told]
        if any(each["event"] in (*PHYSIOLOGICAL, EventKind.TEST_ALERT) for each in new):
            return Claim.NEW_ABOUT_THE_WEARER
        answer = payload["event"] == EventKind.ACKNOWLEDGED
        about_this_quota = payload.get("subject") == f"{self.name} quota"
        if answer or about_this_quota or any(each["event"] in PHYSIOLOGICAL for each in alarms):
            return Claim.MORE_ABOUT_THE_WEARER
        return Claim.NEW_EQUIPMENT_ALARM if new and payload["priority"] == Priority.HIGH else Claim.ROUTINE

    def _notification(self, payload: Mapping[str, Any]) -> Notification:
        notification = Notification(*notification_text(payload, self._monitor), _loudness(payload))
        if self._links is None:
            return notification
        by = "second phone" if self.name.startswith(SECOND_PERSON) else "phone"
        ids = _alarm_ids(payload)
        button = self._links.acknowledge_url(ids, by) if ids else None
        return replace(notification, page_url=self._links.page_url(), acknowledge_url=button)


def _spent(quota: Quota) -> str:
    return f"Its quota is spent, so not even an alarm gets through until {quota.renewal}. Use another output."


def _loudness(payload: Mapping[str, Any]) -> Priority:
    over = payload["state"] == State.END or payload.get("acknowledged")
    return Priority.LOW if over else Priority(payload["priority"])


def _alarm_ids(payload: Mapping[str, Any]) -> list[str]:
    """The alarms and warnings that a message asks someone to answer."""
    return [] if _loudness(payload) is Priority.LOW else list(payload.get("ids", [payload["id"]]))


def _with_earlier_findings(payload: Mapping[str, Any], alarms: Sequence[Alarm]) -> Mapping[str, Any]:
    """A new alarm about the wearer also names the earlier ones that are unanswered, as a repeat would.

    Someone who has just woken answers the newest message. That must not leave the seizure before it ringing.
    """
    is_new_alarm = _loudness(payload) is Priority.HIGH and "alarms" not in payload
    if not (is_new_alarm and payload["event"] in PHYSIOLOGICAL and payload["time"]):
        return payload
    # The payload's time is cut to the second. `alarms` has the exact one, unless it predates this alarm.
    exact = next((alarm.event.time for alarm in alarms if alarm.event.id == payload["id"]), None)
    raised_at = exact or datetime.fromisoformat(payload["time"]) + timedelta(seconds=1)
    earlier = [
        alarm.to_brief_json()
        for alarm in alarms
        if alarm.wants_attention
        and alarm.event.event in PHYSIOLOGICAL
        and alarm.event.event != payload["event"]
        and alarm.event.time
        and alarm.event.time <= raised_at
    ]
    listed = [payload, *earlier]
    return {**payload, "alarms": listed, "ids": [each["id"] for each in listed]}


def check_apprise_addresses(key: str, urls: Sequence[str]) -> None:
    if not all(re.match(r"[\w+.-]+://", url) for url in urls):
        raise InputError(f"The {key} address is not one of Apprise's. Write it like ntfys://HOST/TOPIC.")


_FLAG = OutputFlag("Notify a phone at this Apprise address. Repeatable.", "URL", repeatable=True)


@dataclass(frozen=True, kw_only=True)
class PhoneSettings(OutputSettings):
    notify: tuple[str, ...] = field(default=(), repr=False, metadata={"flag": _FLAG})
    """Apprise addresses."""
    notify_priority: Priority = Priority.MEDIUM
    """The lowest priority that goes to phones."""

    def __post_init__(self) -> None:
        check_apprise_addresses("notify", self.notify)

    @property
    def can_wake(self) -> bool:
        return bool(self.notify)

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        # Apprise allows several addresses in one text. Each needs its own options, quota and retries.
        urls = (url for text in self.notify for url in re.split(r"[\s,]+(?=\w+://)", text))
        for url in dict.fromkeys(urls):
            # Name it by its scheme alone: in an Apprise address, even the host can be a token.
            name = f"notify {url.partition('://')[0]}"
            yield name, partial(Phone, url=url, monitor=monitor, lowest=self.notify_priority)
