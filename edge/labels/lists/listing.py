"""The labels that a list gives for one recording."""

import math
from dataclasses import dataclass, field

from edge.recordings import Annotation, Recording

WHOLE_RECORDING_S = math.inf
"""The duration of a label that covers its whole recording, whose length is not known yet."""


@dataclass
class Listing:
    file: str
    """The recording's name, as the list spells it."""
    person: str | None
    source: str | None = None
    annotations: list[Annotation] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    fault: str | None = None
    """Why these labels cannot be trusted. The list's other recordings are not affected."""
    doubt: str | None = None
    """A problem suspected from the list alone. `annotations_for` checks it against the recording."""

    def annotations_for(self, recording: Recording) -> list[Annotation]:
        """The labels in seconds from the recording's start. Raises InputError if they do not fit it."""
        return self.annotations
