"""Checks of a set-up, each failure with its cure."""
