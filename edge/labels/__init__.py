"""Reads labels in the forms that data sets and reviewed nights have, and matches them to recordings."""

from edge.labels.corpus import Corpus, Entry, Remark
from edge.labels.events import read_events, write_events
from edge.labels.finding import find_corpus

__all__ = ["Corpus", "Entry", "Remark", "find_corpus", "read_events", "write_events"]
