"""The `montage` setting of the fixed-montage networks."""

from edge.signal.montage import PAPER_PAIRS
from firmware_bridge.channels import electrode_name
from firmware_bridge.errors import InputError
from train.architectures._base import Settings

# The halves are those of Zhu's Table 3: one side, and the midline.
_NAMED = {"full": PAPER_PAIRS, "left": (*PAPER_PAIRS[:4], *PAPER_PAIRS[8:]), "right": PAPER_PAIRS[4:]}


def chosen_pairs(settings: Settings) -> tuple[str, ...]:
    """A named montage, or a list of pairs. A channel with no electrode's name goes by its own label."""
    if settings["montage"] in _NAMED:
        return _NAMED[settings["montage"]]
    pairs = tuple(_spelled(part.strip()) for part in settings["montage"].split(","))
    if not all(pairs) or len(set(pairs)) < len(pairs):
        raise InputError(
            f"The setting montage must be {', '.join(_NAMED)}, or different pairs such as F7-T7,F8-T8, "
            f"not {settings['montage']!r}."
        )
    return pairs


def _spelled(pair: str) -> str:
    ends = [electrode_name(end) or "" for end in pair.split("-")]
    return "-".join(ends) if len(ends) == 2 and all(ends) else pair
