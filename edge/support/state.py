"""The state folder, which holds the journal of alerts, the clips and the wearer's background."""

import os
from pathlib import Path


def default_state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "eeg-edge"
