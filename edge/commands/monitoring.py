"""The flags that edge-run and edge-doctor share: the board, the models and the configuration file."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from edge.commands.common import split_commas
from edge.commands.config import ACCELERATORS, read_config
from firmware_bridge.board import DEFAULT_BAUD, DEVICES


class Positive(click.types.FloatParamType):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if math.isnan(number) or number <= 0:
            self.fail(f"{value} is not a number above 0.", param, ctx)
        return number


_PATH = click.Path(path_type=Path)
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "port": ("--port", {"metavar": "PATH", "help": "A board on this serial port, such as /dev/ttyUSB0."}),
    "ble": ("--ble", {"metavar": "NAME_OR_ADDRESS", "help": "A Bluetooth board."}),
    "device": (
        "--device",
        {
            "type": click.Choice(DEVICES, case_sensitive=False),
            "help": "Default: cyton on a port; a Bluetooth board is recognized.",
        },
    ),
    "electrodes": (
        "--electrodes",
        {
            "metavar": "A,B,...",
            "callback": lambda _context, _option, text: split_commas(text),
            "help": "Where each channel's lead is. A - leaves one out. Default: the board's usual places.",
        },
    ),
    "rate_hz": ("--rate", {"type": Positive(), "metavar": "HZ", "help": "The rate of a text board or file."}),
    "uv_per_count": (
        "--uv-per-count",
        {"type": float, "metavar": "X", "help": "The µV that a text board's 1 stands for."},
    ),
    "baud": ("--baud", {"type": int, "metavar": "N", "help": f"Serial speed. Default: {DEFAULT_BAUD}."}),
    "models": (
        "--model",
        {
            "type": _PATH,
            "metavar": "DIR",
            "multiple": True,
            "help": "Use this model in place of the shipped one of its task. Repeatable.",
        },
    ),
    "runtime": ("--runtime", {"metavar": "[litert|tflite-runtime]", "help": "Default: the one installed."}),
    "accelerator": (
        "--accelerator",
        {"type": click.Choice(ACCELERATORS), "help": "A Coral falls back to the CPU on any failure."},
    ),
    "state": (
        "--state",
        {"type": _PATH, "metavar": "DIR", "help": "Journal and clips. Default: $XDG_STATE_HOME/eeg-edge."},
    ),
}


def monitoring_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. Pass `flags`, a dict of those that were given, and `config`, the file under them."""

    @click.option("--config", type=_PATH, metavar="FILE", help="A TOML file of settings. Flags win over it.")
    @functools.wraps(command)
    def gather(*args: Any, config: Path | None, **options: Any) -> Any:
        values = {key: options.pop(key) for key in _FLAGS}
        flags = {key: value for key, value in values.items() if value not in (None, ())}
        return command(*args, flags=flags, config=read_config(config).with_flags(**flags), **options)

    for key, (flag, attributes) in reversed(_FLAGS.items()):
        click.option(flag, key, **attributes)(gather)
    return gather
