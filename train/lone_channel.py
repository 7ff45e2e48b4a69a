"""Data sets of one channel, which may not even be named."""

import logging
from collections.abc import Sequence

from edge.labels import Entry
from firmware_bridge.errors import InputError
from train.recipe import Recipe

log = logging.getLogger(__name__)


def adopt_lone_channel(recipe: Recipe, entries: Sequence[Entry]) -> Recipe:
    """Where every recording has the same single channel, that replaces the default montage."""
    if recipe.settings.get("montage") != "full" or not entries:
        return recipe
    try:
        labels = entries[0].open().info.labels
        if len(labels) > 1 or any(entry.open().info.labels != labels for entry in entries):
            return recipe
    except InputError:
        return recipe  # Preparing the data will name the file.
    log.info("The recordings have one channel, so the montage is %s.", labels[0])
    return recipe.with_settings(montage=labels[0])
