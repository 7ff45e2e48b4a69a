"""The library on a board: an emulated Cortex-M4, and the example on a stand-in for the Arduino core."""

import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.embedded.cost import as_cyton
from benchmarks.embedded.programs import QEMU, detect, interleaved, make, measure, static_sizes
from edge.labels import find_corpus
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.protocols.frames import FrameDecoder
from firmware_bridge.stream import Notice
from tests.convert.embed.material import CYTON
from tests.edge.live.helpers import started, starts
from tests.firmware_bridge.support import losses, timeline
from train.evaluation.judging import labelled_seizures


@pytest.fixture(scope="module")
def seizure(shipped, built, shared):
    """40 s of real EEG in which the shipped model raises an alert, and that alert's time."""
    for entry in find_corpus(shared / "eeg").entries:
        if labelled_seizures(entry) and entry.duration_s >= 40 and (uv := as_cyton(entry)) is not None:
            alerts = detect(built(shipped), uv := uv[:, : 40 * 250]).times("seizure")
            if alerts and alerts[0] < 30:
                return uv, alerts[0]
    raise AssertionError("The model finds no seizure.")


def test_the_chip_raises_the_alert_and_edge_run_reports_it_as_the_boards(
    shipped, written, seizure, cortex_m4, program, tmp_path
):
    library, (uv, alert_s) = written(shipped), seizure
    make(library, "firmware", "ARM_CFLAGS=-O2 -Werror -DSPEED=8 -DSTART_S=0")
    (tmp_path / "eeg.f32").write_bytes(interleaved(uv))
    # The processor waits, by -S, until the monitor has the port.
    command = [*QEMU, "-serial", "pty", "-S", "-qmp", "stdio", "-kernel", library / "firmware.elf"]
    with started(*command, folder=Path(program(QEMU[0])).parent, cwd=tmp_path, stdin=subprocess.PIPE) as qemu:
        port = next(found[0] for line in qemu.stdout if (found := re.search(r"/dev/pts/\d+", line)))
        options = ("--port", port, "--device", "frames", "--json", "--wait", "--duration", 1000)
        with started("edge-run", *options) as monitor:
            events = []
            for line in monitor.stdout:
                events.append(json.loads(line))
                if len(events) == 1:
                    print('{"execute": "qmp_capabilities"}{"execute": "cont"}', file=qemu.stdin, flush=True)
                if (starts(events, "board_seizure") and starts(events, "seizure")) or qemu.poll() is not None:
                    break
    (on_board,), (on_host,) = starts(events, "board_seizure"), starts(events, "seizure")
    assert on_board["priority"] == "high"
    assert on_board["board_t"] == pytest.approx(alert_s, abs=0.3)
    assert "subject" not in on_host


def test_the_library_fits_the_chip(shipped, written, seizure, cortex_m4):
    library = written(shipped)
    make(library, "measure", "ARM_CFLAGS=-O2 -Werror")
    flash, static_ram = static_sizes(library)
    measured = measure(library, seizure[0])
    assert measured["alerts"]
    assert flash <= 48_000
    assert static_ram + measured["stack_bytes"] <= 18_000
    symbols = subprocess.check_output(["arm-none-eabi-nm", library / "smallest.elf"], text=True)
    assert not re.search("malloc|sbrk|__aeabi_d", symbols)  # no heap, and no doubles


def test_the_example_sends_its_samples_and_sounds_when_the_converter_stops(
    shipped, written, program, tmp_path
):
    library, core = written(shipped), Path(__file__).with_name("arduino")
    sources = sorted((library / "src").glob("*.c"))
    subprocess.run([program("cc"), "-O0", "-c", *sources], cwd=tmp_path, check=True)
    strict = ("-std=c++11", "-Wall", "-Wextra", "-Werror", "-Wconversion")
    folders = (f"-I{folder}" for folder in (core, library / "src", library / "examples/Wearable"))
    command = [program("g++"), *strict, *folders, core / "main.cpp", *tmp_path.glob("*.o"), "-o", "sketch"]
    subprocess.run(command, cwd=tmp_path, check=True)
    uv = SyntheticEeg(script(("background", 12)), electrodes=CYTON).read()
    counts = np.pad(np.rint(uv / 0.0223517), ((1, 0), (0, 0))).T.astype(">i4")
    spi = counts.reshape(-1, 1).view(np.uint8)[:, 1:].tobytes()
    done = subprocess.run([tmp_path / "sketch"], input=spi, capture_output=True, check=True)
    items = FrameDecoder().feed(done.stdout)
    np.testing.assert_allclose(timeline(items), uv, atol=0.02)
    assert not losses(items)
    raised = [item.extra["subject"] for item in items if isinstance(item, Notice) and item.active]
    assert raised[-1] == "signal_lost"
    assert done.stderr.decode().split()[:3] == ["watching", "blind", "buzzer"]


def test_the_example_opens_with_the_safety_warning(shipped, written):
    opening = (written(shipped) / "examples/Wearable/Wearable.ino").read_text().partition("#include")[0]
    assert all(words in opening for words in ("ELECTRICAL SAFETY", "battery", "isolator", "not a medical"))
