"""Labels as data sets ship them, joined to their recordings."""

from edge.labels.corpus import Corpus, Entry, Remark
from edge.labels.events import read_events, write_events
from edge.labels.finding import find_corpus

__all__ = ["Corpus", "Entry", "Remark", "find_corpus", "read_events", "write_events"]
