"""Web pages that work offline: helpers for HTML and inline SVG, the live page and the review."""

from edge.pages.markup import Html, facts, join, note, page, section, table, tag
from edge.pages.plots import Axis, Rule, Series, Span, lanes_plot, plot, trace_plot

__all__ = [
    "Axis",
    "Html",
    "Rule",
    "Series",
    "Span",
    "facts",
    "join",
    "lanes_plot",
    "note",
    "page",
    "plot",
    "section",
    "table",
    "tag",
    "trace_plot",
]
