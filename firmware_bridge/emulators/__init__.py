"""Boards without hardware. Each plays a signal in its real wire format, and can inject faults."""

from firmware_bridge.boards import EMULATED, EMULATORS, layout
from firmware_bridge.emulators.faults import FAULT_HELP, FaultKind, InjectedFault, parse_fault
from firmware_bridge.emulators.real_time import EmulatedBoard, emulate, is_emulated
from firmware_bridge.emulators.simulated_time import rehearse

__all__ = [
    "EMULATED",
    "EMULATORS",
    "FAULT_HELP",
    "EmulatedBoard",
    "FaultKind",
    "InjectedFault",
    "emulate",
    "is_emulated",
    "layout",
    "parse_fault",
    "rehearse",
]
