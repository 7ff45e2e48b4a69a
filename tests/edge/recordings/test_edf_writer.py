"""What we write, as an independent reader sees it."""

from datetime import datetime

import edfio
import numpy as np
import pytest

from edge.recordings import Annotation, edf_writer, write_edf
from firmware_bridge.stream import StreamInfo


@pytest.mark.parametrize(("name", "read"), [("a.edf", edfio.read_edf), ("a.bdf", edfio.read_bdf)])
def test_edfio_reads_the_samples_the_start_and_the_annotations(tmp_path, monkeypatch, name, read):
    monkeypatch.setattr(edf_writer, "_BLOCK_VALUES", 500)
    uv = np.random.default_rng(0).normal(0, 50, (2, 600))
    uv[:, 100:125] = np.inf
    start = datetime(2026, 3, 1, 22, 30, 5, 250_000).astimezone()
    notes = [Annotation(2.5, 1, "Anfall, 10 µV"), Annotation(99, 0, "two\nlines")]
    write_edf(tmp_path / name, StreamInfo("test", 62.5, ("F7", "Fö8")), uv, notes, start)

    file, present = read(tmp_path / name), np.isfinite(uv[1])
    assert (file.labels, file.startdatetime) == (("F7", "F?8"), start.replace(tzinfo=None))
    assert file.signals[1].sampling_frequency == 62.5
    np.testing.assert_allclose(file.signals[1].data[:600][present], uv[1, present], atol=0.01)
    assert [(round(each.onset, 6), each.duration, each.text) for each in file.annotations] == [
        (1.6, 0.4, "BAD_ACQ_SKIP"),
        (2.5, 1, "Anfall, 10 µV"),
        (9.6, 0.4, "BAD_ACQ_SKIP"),
        (99, None, "two lines"),
    ]
