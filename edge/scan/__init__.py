"""Detection over recordings: one in memory, its output files, and a whole archive in parallel."""

from edge.scan.recording import Scan, scan_recording

__all__ = ["Scan", "scan_recording"]
