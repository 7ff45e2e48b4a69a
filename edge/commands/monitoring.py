"""The flags for the keys of `[board]` and `[monitor]`, and the configuration file that they override."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from edge.commands.common import PositiveNumber, split_commas
from edge.commands.config import Accelerator, Sensitivity
from edge.support.settings import given_flags
from firmware_bridge.board import DEFAULT_BAUD, DEVICES

_PATH = click.Path(path_type=Path)
_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "port": ("--port", {"metavar": "PATH", "help": "A board on this serial port, such as /dev/ttyUSB0."}),
    "ble": ("--ble", {"metavar": "NAME_OR_ADDRESS", "help": "A Bluetooth board."}),
    "lsl": ("--lsl", {"metavar": "NAME_OR_TYPE", "help": "A Lab Streaming Layer stream, such as EEG."}),
    "device": (
        "--device",
        {
            "type": click.Choice(DEVICES, case_sensitive=False),
            "help": "Default: cyton on a port; a Bluetooth board is identified automatically.",
        },
    ),
    "electrodes": (
        "--electrodes",
        {
            "metavar": "A,B,...",
            "callback": lambda _context, _option, text: split_commas(text),
            "help": "The electrode on each channel, or - to skip it. Default: the board's usual placement.",
        },
    ),
    "rate_hz": (
        "--rate",
        {"type": PositiveNumber(), "metavar": "HZ", "help": "The rate of a text board, stream or file."},
    ),
    "uv_per_count": (
        "--uv-per-count",
        {"type": float, "metavar": "X", "help": "Microvolts per count of a text board or a stream."},
    ),
    "baud": ("--baud", {"type": int, "metavar": "N", "help": f"Serial speed. Default: {DEFAULT_BAUD}."}),
    "models": (
        "--model",
        {
            "type": _PATH,
            "metavar": "DIR",
            "multiple": True,
            "help": "Use this model in place of the shipped one of its task. Repeatable. "
            "The word 'shipped' names the shipped seizure model.",
        },
    ),
    "sensitivity": (
        "--sensitivity",
        {
            "type": click.Choice(get_args(Sensitivity), case_sensitive=False),
            "help": "Higher finds more seizures and raises more false alarms. Default: standard.",
        },
    ),
    "runtime": ("--runtime", {"metavar": "[litert|tflite-runtime]", "help": "Default: the one installed."}),
    "accelerator": (
        "--accelerator",
        {
            "type": click.Choice(get_args(Accelerator)),
            "help": "A Coral falls back to the CPU on any failure.",
        },
    ),
    "state": (
        "--state",
        {"type": _PATH, "metavar": "DIR", "help": "Journal and clips. Default: $XDG_STATE_HOME/eeg-edge."},
    ),
}


def config_option(key: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """The flag for one key of `[board]` or `[monitor]`. The command gets it as an argument of that name."""
    flag, attributes = _FLAGS[key]
    return click.option(flag, key, **attributes)


def monitoring_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --config and all the flags above.

    The command gets `flags`, a dict of those that were given, and `config_path`.
    """

    @click.option(
        "--config",
        "config_path",
        type=_PATH,
        metavar="FILE",
        help="A TOML file of settings. Flags win over it.",
    )
    @functools.wraps(command)
    def gather(*args: Any, **options: Any) -> Any:
        flags = given_flags({key: options.pop(key) for key in _FLAGS})
        return command(*args, flags=flags, **options)

    for key in reversed(_FLAGS):
        config_option(key)(gather)
    return gather
