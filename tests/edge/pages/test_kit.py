import re
from xml.etree import ElementTree

import numpy as np
import pytest

from edge.pages import Axis, Rule, Series, Span, facts, lanes_plot, page, plot, table, tag, trace_plot
from edge.pages.timeline import score_plot

NASTY = "\"><script>alert('x')</script>"


def test_text_stays_text_wherever_it_goes():
    span, x = Span(0, 1, NASTY), Axis(NASTY)
    document = page(
        NASTY,
        tag("a", [NASTY, "\udcff"], title=NASTY),
        facts({NASTY: NASTY}),
        table([NASTY], [[NASTY]]),
        plot([Series(NASTY, [0], [1])], x=x, y=x, title=NASTY, spans=[span], rules=[Rule(1, NASTY)]),
        trace_plot([NASTY], [0, 1], [[0, 1]]),
        lanes_plot({NASTY: [span]}, x=x),
    )
    assert b"<script" not in document.encode()
    assert "&lt;script&gt;" in document


def test_a_long_line_stays_small_and_keeps_its_one_spike():
    y = np.zeros(1_000_000)
    y[654_321] = 1
    markup = str(plot([Series("", np.arange(y.size), y)], x=Axis(), y=Axis(limits=(0, 1))))
    assert len(markup) < 30_000
    steps = re.search(r'd="M([^"]*)" class="line', markup)[1].replace("l", " ").split()
    assert [1308, 0] in np.array(steps, int).reshape(-1, 2).cumsum(axis=0).tolist()


def test_a_missing_value_breaks_a_line():
    markup = str(plot([Series("", range(5), [0, 1, np.nan, 1, 0])], x=Axis(), y=Axis()))
    assert re.search(r'd="([^"]*)" class="line', markup)[1].count("M") == 2


@pytest.mark.parametrize("hop_slots", [1, 5, 10])
def test_a_nights_scores_are_one_line_at_any_hop_and_a_gap_breaks_it(hop_slots):
    t, scores = np.arange(1, 601) / 10, np.full(600, np.nan)
    scores[hop_slots - 1 :: hop_slots] = 0.5
    scores[300:315] = np.nan
    markup = str(score_plot(t, {"seizure": scores}, x=Axis(limits=(0, 61))))
    assert re.search(r'd="([^"]*)" class="line', markup)[1].count("M") == 2


@pytest.mark.parametrize("values", [[], [3], [np.nan, np.inf], [1e-9, 2e-9], [5, 5]])
@pytest.mark.parametrize("style", ["line", "points"])
def test_degenerate_data_still_draws(values, style):
    markup = str(plot([Series("a", values, values, style)], x=Axis(), y=Axis()))
    assert len(ElementTree.fromstring(markup).findall(".//text")) > 4
    assert "nan" not in markup


def test_ticks_are_round():
    assert [text for _, text in Axis(limits=(0, 0.7)).ticks()] == ["0", "0.2", "0.4", "0.6"]
    assert [text for _, text in Axis(limits=(10, 14_000), time=True).ticks()] == [
        "1:00:00",
        "2:00:00",
        "3:00:00",
    ]


def test_negative_is_up():
    markup = str(trace_plot(["C3-P3"], [0, 1], [[0, -50]], row_uv=200))
    assert 'd="M0 1000l2000 -500" class="trace"' in markup
