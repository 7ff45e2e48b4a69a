"""Alerts that reach a person: the alarm rules, the journal and the outputs."""

from edge.alerts.alarm_state import Alarm, AlarmState, AlarmSummary
from edge.alerts.checks import OutputCheck, check_outputs, send_test_alert
from edge.alerts.journal import JournalEntry, read_journal
from edge.alerts.journal_writer import FolderInUseError
from edge.alerts.listener import Alerts, open_alerts
from edge.alerts.output_set import OutputState
from edge.alerts.settings import NOBODY_WOKEN, AlertSettings, alert_fields
from edge.alerts.watchdog import systemd_watchdog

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
    "systemd_watchdog",
]
