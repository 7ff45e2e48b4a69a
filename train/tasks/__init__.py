"""One file a task: `slow_onset.py` is `--task slow-onset`, and defines `TASK`."""

import importlib

from edge.model.card import CLASSES
from firmware_bridge.errors import InputError
from train.tasks._base import Task

__all__ = ["Task", "find_task"]


def find_task(name: str) -> Task:
    if name not in CLASSES:
        raise InputError(f"There is no task {name!r}. Choose from {', '.join(CLASSES)}.")
    task: Task = importlib.import_module(f"{__name__}.{name.replace('-', '_')}").TASK
    return task
