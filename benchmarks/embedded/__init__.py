"""The C library that `edge-embed` writes: its agreement with `edge-scan`, and its cost on a Cortex-M4."""
