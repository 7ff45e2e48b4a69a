"""A program of the user's own, run once for each event with its JSON on stdin. No shell is involved."""

import json
import os
import shlex
import shutil
import signal
import subprocess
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
from edge.support.host import Host
from edge.support.settings import resolve_path
from edge.support.text import printable
from firmware_bridge.errors import InputError


class Program(Receiver):
    def __init__(self, name: str, host: Host, *, command: str) -> None:
        super().__init__(name, host, command)
        self._arguments = _split(command)
        if shutil.which(self._arguments[0]) is None:
            raise InputError(
                f"The program {self._arguments[0]!r} is missing or not executable. "
                "Give its whole path, in quotes if that has spaces, and run chmod +x on it."
            )
        self._running: subprocess.Popen[bytes] | None = None

    def send(self, message: Message) -> None:
        try:
            # Its stdout would mix with the monitor's JSON. A session of its own lets it be ended whole.
            process = subprocess.Popen(
                self._arguments, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True
            )
        except OSError as error:
            cure = "Check its path, and that a script begins with #!."
            raise OutputError(f"It cannot be started ({error.strerror}). {cure}") from None
        with process:
            self._running = process
            try:
                process.communicate(f"{json.dumps(message.to_json(), default=str)}\n".encode(), TIMEOUT_S)
            except subprocess.TimeoutExpired:
                self._kill()
                cause = f"It was still running after {TIMEOUT_S:g} s. Let it do slow work in the background."
                raise RefusedError(cause) from None
        if process.returncode:
            raise RefusedError(f"It ended with status {process.returncode}. Its own errors are in the log.")

    def close(self) -> None:
        self._kill()

    def _kill(self) -> None:
        process = self._running
        if process and process.returncode is None:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)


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
