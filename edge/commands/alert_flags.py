"""The flags for `[alerts]`, shared by edge-run and edge-doctor. Each output declares its own."""

import functools
from collections.abc import Callable
from typing import Any

import click

from edge.alerts import alert_fields
from edge.support.settings import given_flags


def alert_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags. The command gets those that were given as one dict, `alert_flags`."""
    flags = {key: item.metadata["flag"] for key, item in alert_fields().items() if "flag" in item.metadata}

    @click.option(
        "--silent", is_flag=True, default=None, help="Score and keep the journal, but raise no alarm."
    )
    @functools.wraps(command)
    def gather(*args: Any, **options: Any) -> Any:
        given = given_flags({key: options.pop(key) for key in (*flags, "silent")})
        return command(*args, alert_flags=given, **options)

    for key, flag in reversed(flags.items()):
        name = f"--{key.replace('_', '-')}"
        if flag.value_type is bool:
            click.option(name, is_flag=True, default=None, help=flag.help)(gather)
        else:
            click.option(
                name, type=flag.value_type, metavar=flag.metavar, multiple=flag.repeatable, help=flag.help
            )(gather)
    return gather
