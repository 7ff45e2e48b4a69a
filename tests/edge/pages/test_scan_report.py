import re
import tracemalloc
from collections import Counter
from itertools import cycle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from edge.events import Event, Priority, State
from edge.pages.scan_report import write_scan_report
from edge.pages.traces import ComparedExcerpt, TraceExcerpt, fill, filtered, shown_pairs
from edge.scan import Scan
from firmware_bridge.stream import Samples
from tests.edge.nights.helpers import RAILS_UV, SMALL

MINUTE = np.random.default_rng(0).normal(0, 20, (4, 6000))


def report(path, minutes, onsets_s, kinds=("seizure",), blocks=None):
    recording = SimpleNamespace(
        path=Path("<b>night.edf"),
        info=SMALL,
        warnings=(),
        annotations=(),
        written_by_us=False,
        blocks=lambda: blocks or (Samples(MINUTE.copy()) for _ in range(minutes)),
    )
    events = [
        Event(kind, state, Priority.HIGH, onset_s + after_s, onset_s, "Possible seizure.")
        for onset_s, kind in zip(onsets_s, cycle(kinds))
        for state, after_s in ((State.START, 5), (State.END, 30))
    ]
    t = np.arange(100, minutes * 600 + 1) / 10
    write_scan_report(path, recording, Scan(events, t, {"seizure": np.sin(t) ** 2}, minutes * 60.0))
    return path.read_text()


def test_it_has_the_whole_recording_and_each_onset_close_up(tmp_path):
    page = report(tmp_path / "report.html", 3, [2, 100])
    assert "<h1>&lt;b&gt;night.edf" in page
    assert "Seizure at 0:01:40" in page
    assert page.count('class="trace"') == 5 * 2
    assert "http" not in page


def test_a_day_with_a_thousand_events_stays_small(tmp_path):
    tracemalloc.start()
    page = report(tmp_path / "report.html", 24 * 60, range(20, 80_020, 80))
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert "Only 20 of 1000" in page
    assert len(page) < 1_500_000
    assert peak_bytes < 80e6  # the samples alone would take 276 MB


def test_no_seizure_loses_its_close_up_to_a_lesser_event(tmp_path):
    kinds = ("slow_activity", "suppression", "seizure")
    page = report(tmp_path / "report.html", 25, range(20, 1460, 40), kinds)
    titles = re.findall(r"<h2>(\D+) at ([\d:]+)", page)
    assert Counter(kind for kind, _ in titles) == {"Seizure": 12, "Suppression": 8}
    assert titles == sorted(titles, key=lambda title: title[1])


def test_a_large_seizure_is_drawn_with_less_gain_and_ordinary_eeg_never_with_more(tmp_path):
    blocks = [Samples(MINUTE * gain) for gain in (0.5, 12)]
    quiet, large = report(tmp_path / "report.html", 2, [20, 80], blocks=blocks).split("<h2>Seizure at")[1:]
    assert re.findall(r"(\d+) µV between", quiet) == ["200", "200"]
    assert min(map(int, re.findall(r"(\d+) µV between", large))) >= 1000


@pytest.mark.parametrize("lost", [50, 3000])
def test_a_gap_is_blank_and_what_follows_keeps_its_time(lost):
    spiked = MINUTE[:, :1000].copy()
    spiked[0, 500:505] += 2000
    excerpt = TraceExcerpt(shown_pairs(SMALL), 0, 60)
    fill([excerpt], filtered(SMALL, [Samples(MINUTE[:, :1000]), Samples(spiked, lost)]))
    assert np.isnan(excerpt.uv[:, (excerpt.t > 10.1) & (excerpt.t < 9.9 + lost / 100)]).all()
    assert excerpt.t[np.nanargmax(excerpt.uv[0])] == pytest.approx(15 + lost / 100, abs=0.15)


def test_suppression_is_drawn_beside_the_background_at_one_scale(tmp_path):
    blocks = [Samples(MINUTE * gain) for gain in (1, 10, 0.05)]
    page = report(tmp_path / "report.html", 3, [60, 120], ("seizure", "suppression"), blocks)
    close_up = page.partition("Suppression at 0:02:00")[2]
    background_uv, suppression_uv = map(int, re.findall(r"(\d+) µV peak to peak<", close_up))
    assert background_uv / suppression_uv == pytest.approx(20, rel=0.15)
    assert close_up.count("50 µV between rows, negative up") == 2


def test_without_ordinary_eeg_no_other_signal_passes_for_the_background(tmp_path):
    assert "No ordinary EEG" in report(tmp_path / "report.html", 3, [5, 40], ("seizure", "suppression"))


@pytest.mark.parametrize("block", [37, 6000])
@pytest.mark.parametrize(("uv", "name"), [(RAILS_UV[0], "railed"), (np.nan, "no samples"), (7.0, "flat")])
def test_a_dead_lead_is_marked_and_not_drawn(uv, name, block):
    signal = MINUTE[:, :2000].copy()
    signal[0, 500:1000] = uv
    excerpt = TraceExcerpt(shown_pairs(SMALL), 0, 19)
    fill([excerpt], filtered(SMALL, [Samples(signal[:, i : i + block]) for i in range(0, 2000, block)]))
    (mark,) = excerpt.faults
    assert (mark.row, mark.name, mark.start, mark.end) == pytest.approx((0, name, 5, 10), abs=0.1)
    during = excerpt.uv[:, (excerpt.t > 5.1) & (excerpt.t < 9.9)]
    assert (np.isnan(during[0]).all(), np.isfinite(during[1]).all()) == (True, True)


def test_muscle_does_not_hide_a_suppression_in_the_comparison():
    muscle = np.outer([40, 0, 40, 0], np.sin(2 * np.pi * 27 * np.arange(6000) / 100))
    excerpts = [kind(shown_pairs(SMALL), 20, 28) for kind in (TraceExcerpt, ComparedExcerpt)]
    fill(excerpts, filtered(SMALL, [Samples(MINUTE * 0.05 + muscle)]))
    assert excerpts[1].peak_to_peak_uv < 10 < 40 < excerpts[0].peak_to_peak_uv
