"""Boards without hardware. Each plays a signal in its real wire format, and can inject faults."""

from firmware_bridge.emulators.catalogue import EMULATED, EMULATORS, layout
from firmware_bridge.emulators.faults import FAULT_HELP, Fault, FaultKind, parse_fault
from firmware_bridge.emulators.rehearsal import rehearse
from firmware_bridge.emulators.running import EmulatedBoard, emulate

__all__ = [
    "EMULATED",
    "EMULATORS",
    "FAULT_HELP",
    "EmulatedBoard",
    "Fault",
    "FaultKind",
    "emulate",
    "layout",
    "parse_fault",
    "rehearse",
]
