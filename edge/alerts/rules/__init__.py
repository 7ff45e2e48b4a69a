"""The alarm rules. They do no I/O and read no clock: the caller gives the time, and collects the messages."""
