"""Pages about a stretch of EEG: a scan, or a recorded night."""
