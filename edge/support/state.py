"""The state folder, for the journal of alerts, the clips and the wearer's background; and the cache."""

import os
from pathlib import Path


def default_state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "eeg-edge"


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eeg-edge"
