"""Helpers that know nothing of EEG: files, text, settings, stored JSON, clocks and jobs."""
