"""The faults that an emulator can inject, and their syntax on the command line."""

import math
import re
from dataclasses import dataclass
from enum import StrEnum

from firmware_bridge.errors import InputError


class FaultKind(StrEnum):
    DROP = "drop"
    GARBAGE = "garbage"
    CORRUPT = "corrupt"
    BURST = "burst"
    CLOCK = "clock"
    STALL = "stall"
    RESTART = "restart"
    UNPLUG = "unplug"
    RAIL = "rail"
    FLAT = "flat"
    MAINS = "mains"
    GAIN = "gain"
    SHAKE = "shake"


LEAD_FAULTS = frozenset({FaultKind.RAIL, FaultKind.FLAT, FaultKind.MAINS})
LINK_FAULTS = frozenset({FaultKind.STALL, FaultKind.RESTART, FaultKind.UNPLUG})
DEFAULT_VALUES = {FaultKind.BURST: 0.5, FaultKind.CLOCK: 1.025, FaultKind.GAIN: 100.0, FaultKind.SHAKE: 4.0}

FAULT_HELP = (
    "KIND@START[+DURATION][:VALUE], in seconds of signal; 1 s long by default. KIND is drop (packets are "
    "lost), garbage (junk between them), corrupt (bytes are cut out), burst (:seconds apart), "
    "clock (:factor), stall (silence), restart (off, then a reboot), unplug (the device vanishes), "
    "rail, flat or mains (:channel from 1, else all), gain (:factor), or shake (:jerks a second, on the "
    "accelerometer). For example rail@10+30:3."
)

_NUMBER = r"\d+\.?\d*|\.\d+"
_SYNTAX = re.compile(rf"([a-z]+)@({_NUMBER})(?:\+({_NUMBER}))?(?::({_NUMBER}))?")


@dataclass(frozen=True)
class InjectedFault:
    kind: FaultKind
    start_s: float
    duration_s: float = 1.0
    value: float | None = None
    """A channel counted from 1, a factor, a rate or an interval, as `FAULT_HELP` says for each kind."""

    def __post_init__(self) -> None:
        if not (0 <= self.start_s < math.inf and 0 < self.duration_s < math.inf):
            raise InputError(f"The fault {self} needs a start of 0 or more and a duration above 0.")
        if self.value is None:
            return
        if self.kind in LEAD_FAULTS:
            if self.value < 1 or self.value % 1:
                raise InputError(f"The fault {self} names no channel. Count channels from 1.")
        elif self.kind not in DEFAULT_VALUES:
            raise InputError(f"The fault {self} takes no value. Leave out the colon and what follows it.")
        elif not 0 < self.value < math.inf:
            raise InputError(f"The fault {self} needs a value above 0.")

    def __str__(self) -> str:
        value = "" if self.value is None else f":{self.value:.10g}"
        return f"{self.kind}@{self.start_s:.10g}+{self.duration_s:.10g}{value}"


def parse_fault(text: str) -> InjectedFault:
    match = _SYNTAX.fullmatch(text.strip().lower())
    if match is None:
        raise InputError(
            f"Cannot read the fault {text!r}. Write KIND@START[+DURATION][:VALUE], as in stall@20+5."
        )
    kind, start, duration, value = match.groups()
    if kind not in list(FaultKind):
        raise InputError(f"There is no fault {kind!r}. Choose from {', '.join(FaultKind)}.")
    return InjectedFault(
        FaultKind(kind), float(start), float(duration or 1), None if value is None else float(value)
    )
