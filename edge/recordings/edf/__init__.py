"""EDF, EDF+ and BDF."""

from edge.recordings.edf.reader import GAP_TEXT, OUR_EQUIPMENT, OUR_VERSION

__all__ = ["GAP_TEXT", "OUR_EQUIPMENT", "OUR_VERSION"]
