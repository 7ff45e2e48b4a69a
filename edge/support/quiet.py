"""Native libraries write banners straight to the process's streams, where only our own lines belong."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def silenced(descriptor: int = 2) -> Iterator[None]:
    """Drop all that any thread writes to stderr, or to another descriptor, meanwhile."""
    stream = sys.stderr if descriptor == 2 else sys.stdout
    if stream is None:
        yield
        return
    stream.flush()
    saved, sink = os.dup(descriptor), os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, descriptor)
    try:
        yield
    finally:
        stream.flush()
        os.dup2(saved, descriptor)
        os.close(saved)
        os.close(sink)
