"""The state folder, which holds the journal of alerts and the clips."""

import os
from pathlib import Path


def default_state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "eeg-edge"
