"""Options for files that do not state their rate, unit or electrodes, and the limits of all readers."""

import functools
import re
from dataclasses import dataclass

from edge.signal.labels import parse_label
from firmware_bridge.errors import InputError

MAX_CHANNELS = 1024
MAX_RATE_HZ = 100_000.0
MAX_DURATION_S = 31 * 86_400.0
UNKNOWN_UNITS = ("", "?", "-", "n/a", "none", "unknown", "a.u.", "au")
UNUSED = ("", "-")
"""In a list of electrodes, these leave a channel out."""

_UV_PER_PREFIX = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "micro": 1.0, "n": 1e-3, "nano": 1e-3}
# The micro sign in Unicode, in UTF-8, Shift JIS and GBK read as Western text, and after a lossy conversion.
_MICRO = re.compile("â?[µμ]|î¼|[\x83ƒ]ê|¦ì|\ufffd")


@functools.lru_cache(maxsize=64)
def uv_per_unit(unit: str) -> float | None:
    """Microvolts in one `unit`, or None if it is not a unit of voltage."""
    match = re.fullmatch(r"(\w*?)\s*v(?:olts?)?", _MICRO.sub("u", unit.strip().lower()))
    return _UV_PER_PREFIX.get(match[1]) if match else None


@dataclass(frozen=True)
class ReadOptions:
    """Each option is used only if the file does not state that value itself."""

    rate_hz: float | None = None
    unit: str | None = None
    electrodes: tuple[str, ...] | None = None
    """An electrode or a bipolar pair for each channel, in file order."""

    def __post_init__(self) -> None:
        if self.rate_hz is not None and not 0 < self.rate_hz <= MAX_RATE_HZ:
            raise InputError(
                f"--rate {self.rate_hz:g} is not a sampling rate. Give one above 0, up to {MAX_RATE_HZ:g} Hz."
            )
        if self.unit is not None and uv_per_unit(self.unit) is None:
            raise InputError(f"--unit {self.unit!r} is not a unit of voltage. Give V, mV, uV or nV.")
        named = [name for name in self.electrodes or () if name not in UNUSED]
        for place, name in enumerate(named):
            if parse_label(name) is None:
                raise InputError(
                    f"--electrodes: {name!r} is not an electrode. "
                    "Give 10-10 names such as Fp1, pairs such as Fp1-F7, or - for a channel to leave out."
                )
            if parse_label(name) in map(parse_label, named[:place]):
                raise InputError(f"--electrodes names {name} twice. Give each channel its own electrode.")


NO_OPTIONS = ReadOptions()
