"""Benchmarks: speed against simple baselines, and memory, measured with synthetic EEG on this machine."""
