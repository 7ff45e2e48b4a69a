"""Scoring on a Coral Edge TPU. It is used once it has matched the CPU, and dropped at its first failure."""

import contextlib
import logging
import math
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge.model import coral_worker
from edge.model.folder import PROBE_FILE, Model, sha256
from edge.model.runtime import Runtime
from firmware_bridge.errors import DeviceError

log = logging.getLogger(__name__)

COMPILED_FILE = "window_edgetpu.tflite"
TOLERANCE_COUNTS = 3
"""How far the TPU's output may be from the CPU's. Even the two CPU runtimes differ by one."""

START_TIMEOUT_S = 30.0
INVOKE_TIMEOUT_S = 1.0


class TpuProcess:
    """The process that drives the TPU. A failure or a timeout ends it, and raises DeviceError."""

    def __init__(self, compiled: Path, *, runtime: Runtime, output_shape: tuple[int, ...]) -> None:
        self._output_shape = output_shape
        self._link, worker_end = socket.socketpair()
        self._replies = self._link.makefile("rb")
        with worker_end:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    coral_worker.__file__,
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
        if answer != coral_worker.READY:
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


class AcceleratedModels:
    """`models` are the given ones, with the seizure model on the TPU if that works.

    The others stay on the CPU: they seldom run, and only one process can use a TPU. No failure of the TPU,
    now or later, raises: the CPU takes over, and `on_failure` is called once with the cause and the cure.
    """

    def __init__(self, models: Sequence[Model], on_failure: Callable[[str], None]) -> None:
        self._on_failure = on_failure
        self.process: TpuProcess | None = None
        self._model = next((model for model in models if model.card.task == "seizure"), models[0])
        self.models = tuple(models)
        try:
            self.process = _start(self._model)
        except DeviceError as error:
            self._fall_back(error)
        else:
            log.info("%s runs on the Edge TPU, which agreed with the CPU.", self._model.name)
            on_tpu = self._model.with_window_graph(self._invoke)
            self.models = tuple(on_tpu if model is self._model else model for model in models)

    def close(self) -> None:
        if self.process:
            self.process.close()
            self.process = None

    def _invoke(self, counts: NDArray[np.int8]) -> NDArray[np.int8]:
        if self.process:
            try:
                return self.process.invoke(counts)
            except DeviceError as error:
                self._fall_back(error)
        return self._model.window(counts)

    def _fall_back(self, error: DeviceError) -> None:
        self.process = None
        self._on_failure(str(error))


def check_coral(model: Model) -> str | None:
    """None if the model runs on the TPU and agrees with the CPU; otherwise the cause and the cure."""
    try:
        _start(model).close()
    except DeviceError as error:
        return str(error)
    return None


def _start(model: Model) -> TpuProcess:
    try:
        compiled = _verified_path(model, COMPILED_FILE)
        probe = np.load(_verified_path(model, PROBE_FILE), allow_pickle=False).reshape(model.input_shape)
        # Two inputs, since a TPU with a stuck output could match the CPU on one by chance.
        inputs = [probe, np.full_like(probe, model.window.input_quantization.zero_point)]
        expected = [model.window(counts) for counts in inputs]
        process = TpuProcess(compiled, runtime=model.runtime, output_shape=expected[0].shape)
    except (OSError, ValueError, EOFError) as error:
        raise DeviceError(f"{model.folder} cannot be used ({error}). Convert the model again.") from error
    for counts, wanted in zip(inputs, expected, strict=True):
        difference = int(np.abs(process.invoke(counts, starting=True).astype(int) - wanted).max())
        if difference > TOLERANCE_COUNTS:
            process.close()
            raise DeviceError(
                f"The Edge TPU's answer is {difference} counts from the CPU's (limit: {TOLERANCE_COUNTS}). "
                "Compile the model again, and check that libedgetpu matches the runtime."
            )
    return process


def _verified_path(model: Model, name: str) -> Path:
    if name not in model.card.files:
        raise DeviceError(
            f"{model.name} has no {name}. Run edge-convert --edgetpu where edgetpu_compiler is installed."
        )
    path = model.folder / name
    if sha256(path.read_bytes()) != model.card.files[name]:
        raise ValueError(f"{name} does not match its SHA-256")
    return path
