"""`python -m edge.commands.measured run|scan ARGUMENTS`: run a command, and print its time and memory.

edge-bench starts this. The process measures itself, because on Linux the peak memory that a parent reads for
its child includes the parent's own.
"""

import importlib
import io
import json
import re
import resource
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any


class _TimedLines(io.StringIO):
    """Stands in for stdout, and notes when each line of JSON was printed."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[dict[str, Any]] = []

    def write(self, text: str) -> int:
        for line in text.splitlines():
            if line.startswith("{"):
                self.lines.append(
                    {**json.loads(line), "cpu_s": time.process_time(), "clock_s": time.monotonic()}
                )
        return super().write(text)


def peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return int(found[1]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # macOS counts bytes


def main(command: str, arguments: list[str]) -> None:
    output = _TimedLines()
    with redirect_stdout(output):
        try:
            # Import only this command, so that the other's memory is not counted.
            importlib.import_module(f"edge.commands.{command}").main(arguments)
        except SystemExit as ending:
            if ending.code:
                raise
    print(json.dumps({"events": output.lines, "cpu_s": time.process_time(), "peak_mb": peak_mb()}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:])
