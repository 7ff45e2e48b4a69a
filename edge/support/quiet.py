"""Hide the banners that native libraries write directly to the process's stdout and stderr."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def silenced(descriptor: int = 2) -> Iterator[None]:
    """Within the block, discard what any thread writes to the descriptor, by default stderr."""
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
