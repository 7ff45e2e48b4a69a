"""Model folders, and scoring with their int8 graphs."""

from edge.model.folder import Model
from edge.model.loading import load_model, load_models

__all__ = ["Model", "load_model", "load_models"]
