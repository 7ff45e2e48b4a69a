"""Studies and cross-validation, on one runner."""
