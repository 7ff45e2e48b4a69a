"""Alerts that reach a person: the alarm rules, the journal and the outputs."""

from edge.alerts.journal import FolderInUseError, JournalEntry, read_journal
from edge.alerts.rules.state import Alarm, AlarmState, AlarmSummary
from edge.alerts.service import Alerts, OutputState, open_alerts
from edge.alerts.settings import (
    NOBODY_WOKEN,
    AlertSettings,
    OutputCheck,
    alert_fields,
    check_outputs,
    send_test_alert,
)

__all__ = [
    "NOBODY_WOKEN",
    "Alarm",
    "AlarmState",
    "AlarmSummary",
    "AlertSettings",
    "Alerts",
    "FolderInUseError",
    "JournalEntry",
    "OutputCheck",
    "OutputState",
    "alert_fields",
    "check_outputs",
    "open_alerts",
    "read_journal",
    "send_test_alert",
]
