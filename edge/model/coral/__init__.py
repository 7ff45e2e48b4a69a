"""Scoring on a Coral Edge TPU, with the CPU always ready to take over."""

from edge.model.coral.fallback import COMPILED_FILE, AcceleratedModels, check_coral

__all__ = ["COMPILED_FILE", "AcceleratedModels", "check_coral"]
