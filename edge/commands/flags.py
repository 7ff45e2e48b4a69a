"""The flags that override settings of the configuration. Each alert output declares its own."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from edge.alerts import alert_fields
from edge.app.config import LIVE_PORT, Accelerator, RecordConfig, Sensitivity
from edge.commands.common import PositiveNumber, split_commas
from edge.support.settings import given_flags
from firmware_bridge.board import DEFAULT_BAUD, DEVICES

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
Flag = tuple[str, dict[str, Any]]


def _flag(name: str, text: str, metavar: str | None = None, **attributes: Any) -> Flag:
    return name, {"help": text, "metavar": metavar, "default": None, **attributes}


_PATH = click.Path(path_type=Path)
_FLAGS = {
    "board.port": _flag("--port", "A board on this serial port, such as /dev/ttyUSB0.", "PATH"),
    "board.ble": _flag("--ble", "A Bluetooth board.", "NAME_OR_ADDRESS"),
    "board.lsl": _flag("--lsl", "A Lab Streaming Layer stream, such as EEG.", "NAME_OR_TYPE"),
    "board.device": _flag(
        "--device",
        "Default: cyton on a port; a Bluetooth board is identified automatically.",
        type=click.Choice(DEVICES, case_sensitive=False),
    ),
    "board.electrodes": _flag(
        "--electrodes",
        "The electrode on each channel, or - to skip it. Default: the board's usual placement.",
        "A,B,...",
        callback=lambda _context, _option, text: split_commas(text),
    ),
    "board.rate_hz": _flag(
        "--rate", "The rate of a text board, stream or file.", "HZ", type=PositiveNumber()
    ),
    "board.uv_per_count": _flag(
        "--uv-per-count", "Microvolts per count of a text board or a stream.", "X", type=float
    ),
    "board.baud": _flag("--baud", f"Serial speed. Default: {DEFAULT_BAUD}.", "N", type=int),
    "monitor.models": _flag(
        "--model",
        "Use this model in place of the shipped one of its task. Repeatable. "
        "The word 'shipped' names the shipped seizure model.",
        "DIR",
        type=_PATH,
        multiple=True,
    ),
    "monitor.sensitivity": _flag(
        "--sensitivity",
        "Higher finds more seizures and raises more false alarms. Default: standard.",
        type=click.Choice(get_args(Sensitivity), case_sensitive=False),
    ),
    "monitor.runtime": _flag("--runtime", "Default: the one installed.", "[litert|tflite-runtime]"),
    "monitor.accelerator": _flag(
        "--accelerator",
        "A Coral falls back to the CPU on any failure.",
        type=click.Choice(get_args(Accelerator)),
    ),
    "monitor.state": _flag(
        "--state", "Journal and clips. Default: $XDG_STATE_HOME/eeg-edge.", "DIR", type=_PATH
    ),
    "alerts.silent": _flag("--silent", "Score and keep the journal, but raise no alarm.", is_flag=True),
    "web.enabled": _flag("--web/--no-web", f"Serve the live page on 127.0.0.1:{LIVE_PORT}."),
    "web.address": _flag(
        "--web-address",
        "Serve the live page there. Off loopback it uses HTTPS, and needs a token in $EEG_EDGE_TOKEN.",
        "HOST:PORT",
    ),
    "web.plain_http": _flag(
        "--plain-http",
        "No HTTPS off loopback: the network can then read the EEG and the token.",
        is_flag=True,
    ),
    "web.review_port": _flag("--review-port", "Link the live page to edge-review there.", "PORT", type=int),
    "record.folder": _flag(
        "--record", "Record every night into DIR as hourly BDF+ files, for edge-review.", "DIR", type=_PATH
    ),
    "record.cap_gb": _flag(
        "--record-cap-gb",
        "Past this size, the oldest nights keep only the EEG of their episodes.  "
        f"[default: {RecordConfig.cap_gb:g}]",
        "GB",
        type=PositiveNumber(),
    ),
}


def config_file(text: str = "A TOML file of settings. Flags win over it.") -> Decorator:
    """Add --config. The command gets it as `config_path`."""
    return click.option("--config", "config_path", type=_PATH, metavar="FILE", help=text)


def config_flags(*names: str) -> Decorator:
    """Add the flags of these tables or settings, such as `board` or `monitor.models`.

    The command gets those that were given as `flags`, ready for `read_config`.
    """
    every = _FLAGS | _output_flags()
    chosen = [key for name in names for key in every if name in (key, key.split(".")[0])]

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(command)
        def gather(**options: Any) -> Any:
            given = given_flags({key: options.pop(key.replace(".", "_")) for key in chosen})
            # An unset shell variable gives an empty flag, which is ignored. An output's is kept and checked,
            # since ignoring it could leave the monitor with no way to wake anyone.
            flags = {key: value for key, value in given.items() if value != "" or key.startswith("alerts.")}
            return command(flags=flags, **options)

        for key in reversed(chosen):
            name, attributes = every[key]
            click.option(name, key.replace(".", "_"), **attributes)(gather)
        return gather

    return decorate


def _output_flags() -> dict[str, Flag]:
    flags = {}
    for key, setting in alert_fields().items():
        if flag := setting.metadata.get("flag"):
            name = f"--{key.replace('_', '-')}"
            flags[f"alerts.{key}"] = (
                _flag(name, flag.help, is_flag=True)
                if flag.value_type is bool
                else _flag(name, flag.help, flag.metavar, type=flag.value_type, multiple=flag.repeatable)
            )
    return flags
