"""The flags of every command that reads recordings."""

import functools
from collections.abc import Callable
from typing import Any

import click

from edge.commands.common import split_commas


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
