"""Cross-validation by person, of int8 networks and their baselines: `python -m convert.crossvalidation`."""
