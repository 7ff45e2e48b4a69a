"""Starts the worker process that drives the TPU, and talks to it. Every call has a time limit."""

import contextlib
import math
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge.model.coral import worker
from edge.model.runtime import Runtime
from firmware_bridge.errors import DeviceError

START_TIMEOUT_S = 30.0
INVOKE_TIMEOUT_S = 1.0


class TpuProcess:
    """Any failure ends the worker process and raises DeviceError."""

    def __init__(self, compiled: Path, *, runtime: Runtime, output_shape: tuple[int, ...]) -> None:
        self._output_shape = output_shape
        self._link, worker_end = socket.socketpair()
        self._replies = self._link.makefile("rb")
        with worker_end:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    worker.__file__,
                    str(worker_end.fileno()),
                    compiled,
                    runtime.module.__name__,
                ],
                pass_fds=[worker_end.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,  # The monitor's stdout is for events only.
                start_new_session=True,  # Ctrl-C goes to the monitor, which then ends the worker.
            )
        with self._failing_as_device_error(START_TIMEOUT_S):
            answer = self._replies.readline(4096).decode(errors="replace").strip()
            if not answer:
                raise EOFError
        if answer != worker.READY:
            self.close()
            raise DeviceError(answer)

    @property
    def pid(self) -> int:
        return self._process.pid

    def invoke(self, counts: NDArray[np.int8], *, starting: bool = False) -> NDArray[np.int8]:
        """`starting` allows for the upload of the weights, which the first call makes."""
        size = math.prod(self._output_shape)
        with self._failing_as_device_error(START_TIMEOUT_S if starting else INVOKE_TIMEOUT_S):
            self._link.sendall(counts.tobytes())
            if len(reply := self._replies.read(size)) < size:
                raise EOFError
        return np.frombuffer(reply, np.int8).reshape(self._output_shape)

    def close(self) -> None:
        self._replies.close()
        self._link.close()
        self._process.kill()
        self._wait()

    @contextlib.contextmanager
    def _failing_as_device_error(self, timeout_s: float) -> Iterator[None]:
        try:
            self._link.settimeout(timeout_s)
            yield
        except TimeoutError:
            self.close()
            raise DeviceError(
                f"The Edge TPU gave no answer in {timeout_s:g} s. Unplug it and retry."
            ) from None
        except (EOFError, OSError):
            status = self._wait()
            self.close()
            raise DeviceError(_explain_exit(status)) from None

    def _wait(self) -> int | None:
        with contextlib.suppress(subprocess.TimeoutExpired):  # A process stuck in the USB driver cannot end.
            self._process.wait(1.0)
        return self._process.returncode


def _explain_exit(status: int | None) -> str:
    if status == -signal.SIGSEGV:
        return "libedgetpu crashed (SIGSEGV). Install the build that matches the TFLite runtime."
    if status == -signal.SIGABRT:
        return "libedgetpu aborted, as it does on a USB error. Try another cable or a powered hub."
    return f"The Edge TPU's process ended (status {status}). Look at the log above."
