import sys

import numpy as np
import pytest
from scipy import signal

from edge.signal.filters import polyphase_filter, resampler_taps

UV = np.random.default_rng(0).normal(0, 30, (4, 300)).astype(np.float32)


@pytest.mark.parametrize("rate_hz", [125, 173.61, 250, 256])
def test_the_prepared_resampler_equals_the_public_one_to_the_bit(rate_hz):
    up, down, taps = resampler_taps(rate_hz)
    assert np.array_equal(polyphase_filter(taps, up, down)(UV), signal.upfirdn(taps, UV, up, down))


def test_without_scipys_private_resampler_the_public_one_is_used(monkeypatch):
    up, down, taps = resampler_taps(250)
    monkeypatch.setitem(sys.modules, "scipy.signal._upfirdn", None)
    assert np.array_equal(polyphase_filter(taps, up, down)(UV), signal.upfirdn(taps, UV, up, down))
