import subprocess
from pathlib import Path

import numpy as np
import pytest

import firmware_bridge
from firmware_bridge.protocols.frames import FrameDecoder
from firmware_bridge.stream import StreamInfo
from tests.firmware_bridge.support import losses, timeline

FIRMWARE = Path(firmware_bridge.__file__).parent / "firmware" / "eeg_edge_example"

PROGRAM = r"""
#include <stdio.h>
#include "eeg_edge_frames.h"
static void put(void *file, uint8_t byte) { fputc(byte, (FILE *)file); }
int main(void) {
    static eeg_edge_stream s;
    static int32_t counts[1200];
    int32_t extremes[2] = {INT32_MAX, INT32_MIN};
    int i;
    for (i = 0; i < 1200; i++) counts[i] = 50 * (i - 600);
    s.write = put; s.context = stdout; s.labels = "Fp1-C3,C3-O1"; s.channels = 2;
    s.rate_hz = 200; s.uv_per_count = -0.5f; s.lowest_count = -1000; s.highest_count = 999;
    s.next_sample = UINT32_MAX - 100;
    if (eeg_edge_send(&s, counts, 1)) return 1;  /* value_bytes is not set yet */
    s.value_bytes = VALUE_BYTES;
    eeg_edge_send_acceleration(&s, -250, 0, 1000);
    eeg_edge_send(&s, counts, 600);
    eeg_edge_skip(&s, 256);
    return !eeg_edge_send(&s, extremes, 1);
}
"""

ARDUINO = r"""
#include <stdint.h>
#include <stdio.h>
enum { A0, A1, A2, A3 };
static uint32_t now_us = UINT32_MAX - 500000;
static uint32_t micros() { return now_us; }
static int analogRead(uint8_t pin) { return 512 + 100 * pin; }
static struct { void begin(long) {} void write(uint8_t value) { putchar(value); } } Serial;
#include "eeg_edge_example.ino"
int main() {
    setup();
    for (int ms = 0; ms < 2000; ms++, now_us += 1000) if (ms < 1000 || ms >= 1040) loop();
}
"""


def output_of(compiler, source, folder, *flags):
    strict = ["-Wall", "-Wextra", "-Werror", "-pedantic", f"-I{FIRMWARE}"]
    subprocess.run(
        [compiler, *strict, *flags, "-", "-o", folder / "board"], input=source.encode(), check=True
    )
    return subprocess.run([folder / "board"], capture_output=True, check=True).stdout


@pytest.mark.parametrize("value_bytes", [2, 3, 4])
def test_the_header_compiles_as_c99_and_its_frames_decode(program, tmp_path, value_bytes):
    flags = ("-std=c99", "-Wconversion", f"-DVALUE_BYTES={value_bytes}", "-xc")
    info, *blocks = FrameDecoder().feed(output_of(program("gcc"), PROGRAM, tmp_path, *flags))
    assert info == StreamInfo("frames", 200, ("Fp1-C3", "C3-O1"), ((-499.5, 500),) * 2)
    np.testing.assert_array_equal(blocks[0].uv.T.ravel(), -25 * (np.arange(1200) - 600))
    np.testing.assert_array_equal(blocks[0].acceleration_g[:, 0], [-0.25, 0, 1])
    full_scale = 2 ** (8 * value_bytes - 1)
    assert (blocks[1].lost_before, *blocks[1].uv[:, 0] * -2) == (256, full_scale - 1, -full_scale)


def test_the_arduino_example_keeps_time_and_reports_missed_samples(program, tmp_path):
    items = FrameDecoder().feed(output_of(program("g++"), ARDUINO, tmp_path, "-std=c++11", "-xc++"))
    uv = timeline(items)
    assert (items[0].rate_hz, uv.shape, losses(items)) == (250, (4, 500), [10])
    np.testing.assert_allclose(uv[:, 0], np.arange(4) * 100 * 5e6 / 1024 / 2500)


@pytest.mark.parametrize("name", ["eeg_edge_frames.h", "eeg_edge_example.ino"])
def test_the_firmware_opens_with_the_safety_warning(name):
    opening = (FIRMWARE / name).read_text().partition("#i")[0]
    assert all(words in opening for words in ("ELECTRICAL SAFETY", "battery", "isolator", "not a medical"))
