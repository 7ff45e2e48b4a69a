"""The words of a phone's notification. It does no I/O and reads no clock."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from edge.events import State, title_of
from edge.support.text import rough_duration


def notification_text(payload: Mapping[str, Any], monitor: str) -> tuple[str, str]:
    """A title and a body for someone who has just woken."""
    what = title_of(payload["event"])
    if payload["state"] == State.END:
        what += ": monitoring stopped before its end" if payload.get("unresolved") else " ended"
    lines = [payload["detail"]]
    if payload["time"]:
        lines.append(f"At {datetime.fromisoformat(payload['time']).astimezone():%H:%M:%S on %d %b}.")
    if payload.get("ended"):
        what += " (now over)"
    elif payload.get("unresolved") and payload["state"] == State.START:
        lines.append("Monitoring was interrupted, so it may still be going on. Check the wearer.")
    if payload.get("acknowledged"):
        what += ", acknowledged"
    elif payload.get("reminder"):
        what += ", still going on"
    elif payload.get("repeat"):
        what += ", not acknowledged"
    if payload.get("late"):
        what = f"LATE: {what}"
    if payload.get("demo") or payload.get("replay"):
        what = f"NOT LIVE: {what}"
    if "age_s" in payload:
        lines.append(f"That was {rough_duration(payload['age_s'])} ago.")
    if others := payload.get("alarms", ())[1:]:
        lines.append(f"Also: {', '.join(dict.fromkeys(map(_other_alarm, others)))}.")
    if payload.get("escalation"):
        lines.append("Nobody has answered, so the second person has been called.")
    return f"{what} ({monitor})", "\n".join(lines)


def _other_alarm(alarm: Mapping[str, Any]) -> str:
    state = "" if alarm["active"] else " (its end was not seen)" if alarm["unresolved"] else " (now over)"
    return title_of(alarm["event"]).lower() + state
