"""Recordings as equipment writes them."""
