import tracemalloc
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from edge.events import Event, Priority, State
from edge.pages.views.traces import TraceExcerpt, filtered
from edge.scan import Scan
from edge.scan.report import write_scan_report
from firmware_bridge.stream import Samples
from tests.edge.nights.helpers import SMALL

MINUTE = np.random.default_rng(0).normal(0, 20, (4, 6000))


def report(path, minutes, onsets_s):
    recording = SimpleNamespace(
        path=Path("<b>night.edf"),
        info=SMALL,
        warnings=(),
        annotations=(),
        written_by_us=False,
        blocks=lambda: (Samples(MINUTE.copy()) for _ in range(minutes)),
    )
    events = [
        Event("seizure", state, Priority.HIGH, onset_s + after_s, onset_s, "Possible seizure.")
        for onset_s in onsets_s
        for state, after_s in ((State.START, 5), (State.END, 30))
    ]
    t = np.arange(100, minutes * 600 + 1) / 10
    write_scan_report(path, recording, Scan(events, t, {"seizure": np.sin(t) ** 2}, minutes * 60.0))
    return path.read_text()


def test_it_has_the_whole_recording_and_each_onset_close_up(tmp_path):
    page = report(tmp_path / "report.html", 3, [2, 100])
    assert "<h1>&lt;b&gt;night.edf" in page
    assert "Seizure at 0:01:40" in page
    assert page.count('class="trace"') == 3 * 2
    assert "http" not in page


def test_a_day_with_a_thousand_events_stays_small(tmp_path):
    tracemalloc.start()
    page = report(tmp_path / "report.html", 24 * 60, range(20, 80_020, 80))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert "Only 10 of 1000" in page
    assert len(page) < 1_500_000
    assert peak_bytes < 80e6  # the samples alone would take 276 MB


@pytest.mark.parametrize("lost", [50, 3000])
def test_a_gap_is_blank_and_what_follows_keeps_its_time(lost):
    spiked = MINUTE[:, :1000].copy()
    spiked[0, 500:505] += 2000
    excerpt = TraceExcerpt(2, 0, 60)
    for first, values in filtered(SMALL, [Samples(MINUTE[:, :1000]), Samples(spiked, lost)]):
        excerpt.add(first, values)
    assert np.isnan(excerpt.uv[:, (excerpt.t > 10.1) & (excerpt.t < 9.9 + lost / 100)]).all()
    assert excerpt.t[np.nanargmax(excerpt.uv[0])] == pytest.approx(15 + lost / 100, abs=0.15)
