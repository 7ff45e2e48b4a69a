"""Helpers that know nothing of EEG: files, text, jobs, settings and the state folder."""
