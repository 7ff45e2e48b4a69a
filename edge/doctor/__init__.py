"""Checks of a set-up. A check that fails says how to fix it."""
