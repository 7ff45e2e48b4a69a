"""Measures what a running monitor holds, by walking its objects. It knows none of their names."""

import gc
import logging
import sys
from collections import deque
from types import FunctionType, ModuleType

import numpy as np
from greenlet import greenlet

_QUEUES = (list, deque, dict, set)
_SHARED = (type, ModuleType, greenlet, logging.Logger)


def measure_memory(root: object) -> tuple[int, int]:
    """The bytes that can be reached from `root`, and the length of the longest list, deque, dict or set."""
    seen, waiting = {id(root)}, [root]
    size_bytes = longest = 0
    while waiting:
        item = waiting.pop()
        if isinstance(item, _SHARED) or type(item).__module__.startswith("tests."):
            continue
        size_bytes += sys.getsizeof(item)
        if isinstance(item, _QUEUES):
            longest = max(longest, len(item))
        if isinstance(item, np.ndarray):
            held = [item.base]
        elif isinstance(item, FunctionType):
            held = [item.__closure__, item.__defaults__]  # Not its module's globals.
        else:
            held = gc.get_referents(item)
        for each in held:
            if id(each) not in seen:
                seen.add(id(each))
                waiting.append(each)
    return size_bytes, longest
