"""Detection over recordings: scanning one, writing its tables and report, and scanning many in parallel."""

from edge.scan.recording import Scan, scan_recording

__all__ = ["Scan", "scan_recording"]
