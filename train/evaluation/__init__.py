"""Scoring a detector as the field does: events, false alarms, latency and window AUC."""

from train.evaluation.evaluating import evaluate_model

__all__ = ["evaluate_model"]
