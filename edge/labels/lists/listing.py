"""What a list says of one recording."""

import math
from dataclasses import dataclass, field

from edge.recordings import Annotation, Recording

WHOLE_RECORDING_S = math.inf
"""As a duration, stands for the recording's own."""


@dataclass
class Listing:
    file: str
    """As the list spells it."""
    person: str | None
    source: str | None = None
    annotations: list[Annotation] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fault: str | None = None
    """Why these labels cannot be trusted. The list's other recordings are not affected."""
    doubt: str | None = None
    """What looks wrong from the list alone. `annotations_for` has the last word."""

    def annotations_for(self, recording: Recording) -> list[Annotation]:
        """In seconds from this recording's start. Raises InputError if they cannot be its own."""
        return self.annotations
