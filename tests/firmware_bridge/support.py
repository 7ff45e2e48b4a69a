"""Signals, and ways to collect what a source or a decoder gives."""

import time
from contextlib import closing, contextmanager

import numpy as np
import pytest

from firmware_bridge.board import open_board
from firmware_bridge.emulators import emulate, layout, parse_fault
from firmware_bridge.stream import Samples

DEADLINE_S = 90


def signal(device, duration_s, *, seed=1):
    """Noise on a slow wave, so that no two samples or channels are alike."""
    info = layout(device)
    t = np.arange(round(duration_s * info.rate_hz)) / info.rate_hz
    return 60 * np.sin(2 * np.pi * 3 * t) + np.random.default_rng(seed).normal(
        0, 20, (len(info.labels), len(t))
    )


def as_sent(device, uv):
    """The samples that reach the host, with NaN for each that a Ganglion 3 leaves out."""
    if device != "ganglion":
        return uv
    counters = np.arange(uv.shape[1]) % 201
    end = np.flatnonzero(counters % 2)[-1] + 1
    return np.where(counters == 200, np.nan, uv)[:, 2:end]


def assert_close_where_known(decoded, expected, tolerance_uv):
    known = ~np.isnan(decoded + expected)
    np.testing.assert_allclose(decoded[known], expected[known], atol=tolerance_uv)


def wire(packets):
    return b"".join(data for _, data in packets)


def of_type(items, kind):
    return [item for item in items if isinstance(item, kind)]


def losses(items):
    return [block.lost_before for block in of_type(items, Samples) if block.lost_before]


def received(items):
    return sum(block.uv.shape[1] for block in of_type(items, Samples))


def timeline(items):
    """All samples in their places, with NaN for the lost ones."""
    pieces = []
    for block in of_type(items, Samples):
        pieces += [np.full((len(block.uv), block.lost_before), np.nan), block.uv]
    return np.concatenate(pieces, axis=1)


def feed(decoder, data, size):
    return [item for start in range(0, len(data), size) for item in decoder.feed(data[start : start + size])]


def read_until(source, enough):
    items = []
    deadline_s = time.monotonic() + DEADLINE_S
    while not enough(items):
        assert time.monotonic() < deadline_s, f"gave up after {received(items)} samples: {items[-3:]}"
        items += source.read(0.1)
    return items


def wait_for(condition):
    deadline_s = time.monotonic() + DEADLINE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.02)


@contextmanager
def emulated(device, uv, *faults, **options):
    """An emulator that this process and its children can see."""
    with (
        emulate(device, [Samples(uv)], faults=map(parse_fault, faults), **options) as board,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in board.environment.items():
            patch.setenv(name, value)
        yield board


@contextmanager
def connected(device, uv, *faults, **options):
    with emulated(device, uv, *faults, **options) as board, closing(open_board(**board.options)) as source:
        yield board, source
