"""Builds a library's programs and runs them, for the benchmarks and the tests."""

import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

QEMU = "qemu-system-arm -M mps2-an386 -display none -monitor none -nic none -semihosting".split()


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a detector made of one recording."""

    events: list[dict[str, Any]]
    t: np.ndarray
    scores: np.ndarray

    def times(self, event: str, state: str = "start") -> list[float]:
        return [each["t"] for each in self.events if (each["event"], each["state"]) == (event, state)]


def make(library: Path, *arguments: str) -> str:
    done = subprocess.run(["make", "-s", "-C", library, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


def interleaved(uv: np.ndarray) -> bytes:
    return uv.T.astype("<f4").tobytes()


def detect(library: Path, uv: np.ndarray, *options: str) -> Outcome:
    """`uv` has the shape (channels, samples). The library's `make host` must have been run."""
    command = [library / "detect", "--scores", *options]
    output = subprocess.run(command, input=interleaved(uv), stdout=subprocess.PIPE, check=True).stdout
    lines = json.loads(b"[%b]" % b",".join(output.splitlines()))
    hops = np.array([(line["t"], line["score"]) for line in lines if line["event"] == "score"], float)
    return Outcome([line for line in lines if line["event"] != "score"], *hops.reshape(-1, 2).T)


def measure(library: Path, uv: np.ndarray) -> dict[str, Any]:
    """Instructions and stack on the emulated Cortex-M4. The library's `make measure` must have been run."""
    (library / "eeg.f32").write_bytes(interleaved(uv))
    command = [*QEMU, "-icount", "shift=0", "-serial", "stdio", "-kernel", "measure.elf"]
    done = subprocess.run(command, cwd=library, stdin=subprocess.DEVNULL, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr.decode())
    return json.loads(done.stdout)


def static_sizes(library: Path, *arguments: str) -> tuple[int, int]:
    """The flash and the static RAM of the least firmware that holds the detector, in bytes."""
    text, data, bss = map(int, make(library, "size", *arguments).splitlines()[1].split()[:3])
    return text + data, data + bss
