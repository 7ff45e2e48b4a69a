"""Semi-synthetic episodes: real EEG, rearranged into a seizure, suppression and a return at a known time."""

from train.postictal.episodes.folder import build_episodes

__all__ = ["build_episodes"]
