"""Recorded nights: the recorder and the clips, the review, the diary and the export."""
