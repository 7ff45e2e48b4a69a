"""What `Monitor.feed` does with blocks that a caller has built wrongly, or unusually."""

import numpy as np
import pytest

from edge.detection import Monitor
from firmware_bridge.errors import InputError
from firmware_bridge.stream import Samples, StreamInfo, checked_samples
from tests.edge.detection.helpers import models

INFO = StreamInfo("mine", 250.0, ("F7", "P7", "F8", "P8"))
UV = np.random.default_rng(0).normal(20_000, 20, (4, 3000)).round()
WRONG = {
    "too few channels": (Samples(UV[:3], 5), r"shape \(3, 3000\), not \(4 channels.*one row for each"),
    "too many channels": (Samples(np.vstack([UV, UV])), "one row for each"),
    "one channel": (Samples(UV[0]), "one row for each"),
    "one sample": (Samples(UV[:, 0]), r"uv\[:, None\]"),
    "3-D": (Samples(UV[..., None]), "one row for each"),
    "transposed": (Samples(UV.T), "Transpose"),
    "lists": (Samples(UV.tolist()), "type list. Give np.array"),
    "none": (Samples(None), "Give np.array"),
    "strings": (Samples(UV.astype(str)), "floats or integers"),
    "complex": (Samples(UV + 0j), "dtype complex128"),
    "objects": (Samples(UV.astype(object)), "dtype object"),
    "booleans": (Samples(UV > 0), "dtype bool"),
    "a bare array": (UV, r"Samples\(uv\)"),
    **{
        f"lost {lost!r}": (Samples(UV, lost), "lost_before is .* whole number")
        for lost in (-1, 2.5, np.nan, np.inf, "3")
    },
}


def outcome(monitor, samples):
    step = monitor.feed(samples)
    return monitor.totals, step.events, step.t.tolist(), np.nan_to_num(step.scores["seizure"]).tolist()


@pytest.mark.parametrize(("wrong", "words"), WRONG.values(), ids=WRONG)
def test_a_wrong_block_is_refused_with_its_cure_and_changes_nothing(wrong, words):
    monitor, undisturbed = Monitor(INFO, models()), Monitor(INFO, models())
    for each in (monitor, undisturbed):
        each.feed(Samples(UV[:, :1000]))
    with pytest.raises(InputError, match=words):
        monitor.feed(wrong)
    assert outcome(monitor, Samples(UV[:, 1000:])) == outcome(undisturbed, Samples(UV[:, 1000:]))
    assert monitor.scoring


@pytest.mark.parametrize(
    ("unusual", "plain"),
    [
        *((Samples(UV.astype(dtype)), Samples(UV)) for dtype in ("i2", "u2", "i8", "f4", ">f8")),
        *((Samples(UV, lost), Samples(UV, int(lost or 0))) for lost in (np.uint8(5), 5.0, 0.0, None)),
        (Samples(np.ma.masked_greater(UV, 20_050)), Samples(np.where(UV > 20_050, np.nan, UV))),
        (Samples(np.zeros((0, 0)), 5), Samples(UV[:, :0], 5)),
    ],
)
def test_other_real_types_and_empty_blocks_give_the_same_result(unusual, plain):
    assert outcome(Monitor(INFO, models()), unusual) == outcome(Monitor(INFO, models()), plain)


def test_an_ordinary_block_is_not_copied():
    samples = Samples(UV[:, 5:30], 2)
    assert checked_samples(samples, 4) is samples
