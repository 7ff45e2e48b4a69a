"""What all commands share: short errors, exit statuses, logging, and the flags for reading recordings."""

import functools
import logging
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from firmware_bridge.errors import EegEdgeError


class Command(click.Command):
    """A command whose failures are one or two lines on stderr. Use as `@click.command(cls=Command)`."""

    def main(self, *args: Any, **options: Any) -> Any:
        _open_closed_streams()
        return super().main(*args, **options)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except click.UsageError as error:
            raise _failure(f"{error.format_message()} See '{ctx.command_path} --help'.", 2) from error

    def invoke(self, ctx: click.Context) -> Any:
        logging.basicConfig(format="%(message)s", stream=sys.stderr)
        for package in ("firmware_bridge", "edge", "train", "convert"):
            logging.getLogger(package).setLevel(logging.INFO)
        try:
            return super().invoke(ctx)
        except EegEdgeError as error:
            raise _failure(str(error), error.exit_status) from error
        except BrokenPipeError:
            raise  # click ends quietly when the reader of a pipe has gone
        except OSError as error:
            raise _failure(f"{error}. Check the path, its permissions and the free space.", 1) from error


def _open_closed_streams() -> None:
    """Treat `>&-` as `>/dev/null`. Otherwise a port or a file would take that descriptor."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:  # In this order, each takes its own number as the lowest free one.
            setattr(sys, name, Path(os.devnull).open(mode, errors="replace"))  # noqa: SIM115
            os.set_inheritable(getattr(sys, name).fileno(), True)


class PositiveNumber(click.types.FloatParamType):
    """A flag's type. Unlike `click.FloatRange`, it refuses NaN."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if math.isnan(number) or number <= 0:
            self.fail(f"{value} is not a number above 0.", param, ctx)
        return number


class _BadInput(click.ClickException):
    exit_code = 2


def _failure(message: str, exit_status: int) -> click.ClickException:
    return _BadInput(message) if exit_status == _BadInput.exit_code else click.ClickException(message)


def split_commas(text: str | None) -> tuple[str, ...] | None:
    return None if text is None else tuple(part.strip() for part in text.split(","))


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --rate, --unit and --electrodes, and pass them on as one `read_options: ReadOptions`."""

    @click.option("--rate", type=float, metavar="HZ", help="Sampling rate, for files that do not state it.")
    @click.option("--unit", metavar="V|mV|uV|nV", help="Unit of the values, for files that do not state it.")
    @click.option(
        "--electrodes",
        metavar="A,B,...",
        help="The electrode or pair on each channel, if the file names none. Write - to skip a channel.",
    )
    @functools.wraps(command)
    def with_options(
        *args: Any, rate: float | None, unit: str | None, electrodes: str | None, **rest: Any
    ) -> Any:
        from edge.recordings import ReadOptions  # --help does not wait for NumPy

        return command(*args, read_options=ReadOptions(rate, unit, split_commas(electrodes)), **rest)

    return with_options
