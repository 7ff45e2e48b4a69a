"""From samples to events, with no I/O and no clock."""
