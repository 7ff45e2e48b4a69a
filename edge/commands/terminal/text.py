"""Events and the status, in words for a person."""

import json

from rich.style import Style

from edge.alerts import AlarmState
from edge.events import Event, Priority, State
from edge.live.listener import Status
from edge.support.text import printable

_STYLES = {Priority.HIGH: Style.parse("bold white on red"), Priority.MEDIUM: Style.parse("bold yellow")}
_BAR_CELLS = 10


def json_line(event: Event) -> str:
    return json.dumps(event.to_json())


def event_line(event: Event, *, colour: bool) -> str:
    title = event.event.replace("_", " ")
    if event.extra.get("unresolved"):
        title += " unresolved"
    elif event.state is State.END:
        title += "" if event.event == "summary" else " ended"
    elif event.priority is Priority.HIGH:
        title = f"ALARM {title.upper()}"
    elif event.priority is Priority.MEDIUM:
        title = f"Warning, {title}"
    title = title[0].upper() + title[1:]
    if colour and event.state is State.START and event.priority in _STYLES:
        title = _STYLES[event.priority].render(title)
    time = f"{event.time.astimezone():%H:%M:%S}  " if event.time else ""
    return f"{time}[{_elapsed(event.t)}]  {title}: {printable(event.detail)}"


def status_line(status: Status, alarms: AlarmState, *, columns: int, colour: bool) -> str:
    """The most pressing comes first, since a narrow terminal cuts the end."""
    parts = [_elapsed(status.t)]
    if alarms.sounding:
        parts.append("ALARM (Enter acknowledges)")
    elif alarms.paused_for_s:
        parts.append(f"paused {_elapsed(alarms.paused_for_s)}")
    elif alarms.silent:
        parts.append("silent")
    if status.scoring and "seizure" in status.scores:
        score = status.scores["seizure"]
        parts.append(f"seizure {score:.2f} [{'#' * round(score * _BAR_CELLS):.<{_BAR_CELLS}}]")
    else:
        parts.append("NOT SCORING")
    if status.pairs:
        parts.append(f"{status.good_pairs}/{status.pairs} pairs")
    if status.measured_rate_hz:
        parts.append(f"{status.measured_rate_hz:.1f} Hz")
    if status.lost_samples:
        parts.append(f"{status.lost_samples} lost")
    line = "  ".join(parts)[: columns - 1]
    priority = Priority.HIGH if alarms.sounding else Priority.LOW if status.scoring else Priority.MEDIUM
    return _STYLES[priority].render(line) if colour and priority in _STYLES else line


def _elapsed(seconds: float) -> str:
    minutes, whole_s = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{whole_s:02}"
