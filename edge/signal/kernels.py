"""SciPy's filters without their checks and set-up, which on a live block take longer than the filtering."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import signal

Floats = NDArray[np.float64]
PolyphaseFilter = Callable[[NDArray[np.float32]], NDArray[np.float32]]


def _checked(sections: Floats, rows: Floats, state: Floats) -> None:
    rows[:], after = signal.sosfilt(sections, rows, zi=state.swapaxes(0, 1))
    state[:] = after.swapaxes(0, 1)


def _fastest() -> Callable[[Floats, Floats, Floats], None]:
    """The inner loop is private to SciPy, so it is used only if it matches the public function exactly."""
    sections = signal.butter(4, 0.2, output="sos")
    ours, theirs = ([np.arange(15.0).reshape(3, 5), np.arange(12.0).reshape(3, 2, 2)] for _ in range(2))
    _checked(sections, *theirs)
    try:
        from scipy.signal._sosfilt import _sosfilt

        _sosfilt(sections, *ours)
    except (ImportError, TypeError, ValueError):
        return _checked
    return _sosfilt if all(map(np.array_equal, ours, theirs)) else _checked


filter_in_place = _fastest()
"""Takes sections, contiguous (rows, samples), and the state as (rows, sections, 2)."""


def polyphase_filter(taps: NDArray[np.float32], up: int, down: int) -> PolyphaseFilter:
    """`signal.upfirdn`, with its taps arranged once. That too is private to SciPy, and so is tried first."""
    public: PolyphaseFilter = partial(signal.upfirdn, taps, up=up, down=down)
    probe = np.arange(15, dtype=np.float32).reshape(3, 5)
    try:
        from scipy.signal._upfirdn import _UpFIRDn

        prepared: PolyphaseFilter = _UpFIRDn(taps, probe.dtype, up, down).apply_filter
        return prepared if np.array_equal(prepared(probe), public(probe)) else public
    except (ImportError, AttributeError, TypeError, ValueError):
        return public
