"""All that the monitor writes of the signal. It waits on a disk only in threads of its own."""
