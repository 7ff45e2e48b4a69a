"""EEG without a wearer: synthetic EEG, playback through emulated boards, and the demo."""

from edge.synthetic.eeg import (
    CYTON_ELECTRODES,
    EPISODE,
    TEN_TWENTY,
    PhaseKind,
    ScriptPhase,
    SyntheticEeg,
    scalp_place,
    script,
)

__all__ = [
    "CYTON_ELECTRODES",
    "EPISODE",
    "TEN_TWENTY",
    "PhaseKind",
    "ScriptPhase",
    "SyntheticEeg",
    "scalp_place",
    "script",
]
