"""A program of the user's own, run once for each event with its JSON on stdin. No shell is involved."""

import json
import shlex
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from edge.alerts.outputs.base import (
    TIMEOUT_S,
    OutputError,
    OutputFactory,
    OutputFlag,
    OutputSettings,
    Receiver,
    RefusedError,
)
from edge.alerts.rules.state import Message
from edge.support.host import Host, RunningProgram
from edge.support.settings import resolve_path
from edge.support.text import printable
from firmware_bridge.errors import InputError


class Program(Receiver):
    def __init__(self, name: str, host: Host, *, command: str) -> None:
        super().__init__(name, host, command)
        self._arguments = _split(command)
        if host.find_program(self._arguments[0]) is None:
            raise InputError(
                f"The program {self._arguments[0]!r} is missing or not executable. "
                "Give its whole path, in quotes if that has spaces, and run chmod +x on it."
            )
        self._running: RunningProgram | None = None

    def send(self, message: Message) -> None:
        line = f"{json.dumps(message.to_json(), default=str)}\n".encode()
        try:
            program = self._running = self._host.start_program(self._arguments, line)
        except OSError as error:
            cure = "Check its path, and that a script begins with #!."
            raise OutputError(f"It cannot be started ({error.strerror}). {cure}") from None
        if not self._host.wait_until(lambda: program.status is not None, TIMEOUT_S):
            program.kill()
            cure = "Let it do slow work in the background."
            raise RefusedError(f"It was still running after {TIMEOUT_S:g} s. {cure}")
        if program.status:
            raise RefusedError(f"It ended with status {program.status}. Its own errors are in the log.")

    def close(self) -> None:
        if self._running:
            self._running.kill()


def command_from(folder: Path, command: str) -> str:
    """The command of a configuration in `folder`, where a relative path to its program starts."""
    with suppress(InputError):  # It is reported when [alerts] is checked.
        program, *arguments = _split(command)
        if "/" in program:
            return shlex.join([str(resolve_path(program, folder)), *arguments])
    return command


def _split(command: str) -> list[str]:
    with suppress(ValueError):
        if (arguments := shlex.split(command)) and arguments[0] and "\0" not in command:
            return arguments
    raise InputError("program is empty or has an open quote. Write it like: /usr/local/bin/lamp --on")


_FLAG = OutputFlag("Run this for each event, with its JSON on stdin and no shell.", "COMMAND")


@dataclass(frozen=True, kw_only=True)
class ProgramSettings(OutputSettings):
    program: str | None = field(default=None, metadata={"flag": _FLAG})
    """The program and its arguments. Quotes group words, and nothing is expanded."""

    def __post_init__(self) -> None:
        if self.program is not None:
            _split(self.program)

    @property
    def can_wake(self) -> bool:
        return self.program is not None

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        if self.program is not None:
            name = printable(Path(_split(self.program)[0]).name)
            yield f"program {name}", partial(Program, command=self.program)
