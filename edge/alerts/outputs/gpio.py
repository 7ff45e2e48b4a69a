"""A buzzer and an acknowledge button, through gpiozero."""

import time
import warnings
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from edge.alerts.outputs.base import Controls, Output, OutputError, Standing
from edge.support.extras import import_extra

BEEPS_S = {"alarm": (0.25, 0.15), "warning": (0.1, 30.0)}
"""Seconds on and off, by the alarm state's summary. Every other state is quiet."""
HOLD_TO_PAUSE_S = 3.0
REOPEN_S = 10.0
TEST_S = 2.0


class Gpio(Output):
    def __init__(self, name: str, *, buzzer_pin: int | None, button_pin: int | None) -> None:
        super().__init__(name)
        self._gpiozero = import_extra("gpiozero", extra="gpio")
        self._buzzer_pin, self._button_pin = buzzer_pin, button_pin
        self._buzzer: Any = None
        self._button: Any = None
        self._devices = ExitStack()
        self._beeps: tuple[float, float] | None = None
        self._fault: str | None = None
        self._reopen_s = 0.0
        self._controls: Controls

    @property
    def fault(self) -> str | None:
        return self._fault

    def start(self, controls: Controls) -> None:
        self._controls = controls
        self._attach()

    def show(self, standing: Standing) -> None:
        if self._fault and time.monotonic() >= self._reopen_s:
            self._attach()
        self._sound(BEEPS_S.get(standing.alarm.summary))

    def test(self, payload: Mapping[str, Any]) -> str:
        self._open()
        if self._button is not None and self._button.is_pressed:
            raise OutputError("The button reads as pressed. Wire a normally open one to ground.")
        if self._buzzer is None:
            return "The button's pin is free. There is no buzzer to sound."
        self._sound(BEEPS_S["alarm"])
        time.sleep(TEST_S)
        return f"The buzzer's pin pulsed for {TEST_S:.0f} s. Check that it is heard from the carer's bed."

    def close(self) -> None:
        self._sound(None)
        self._devices.close()
        self._buzzer = self._button = None

    def _attach(self) -> None:
        """Pins that are busy or missing are a fault to report, no reason to stop the other outputs."""
        try:
            self._open()
            self._fault = None
        except OutputError as error:
            self._fault, self._reopen_s = str(error), time.monotonic() + REOPEN_S
        if self._button is not None:
            self._button.when_pressed = lambda: self._controls.acknowledge("button")
            self._button.when_held = lambda: self._controls.pause(by="button")

    def _open(self) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # one for each pin library that gpiozero tries
                if self._buzzer is None and self._buzzer_pin is not None:
                    self._buzzer = self._devices.enter_context(self._gpiozero.Buzzer(self._buzzer_pin))
                if self._button is None and self._button_pin is not None:
                    button = self._gpiozero.Button(
                        self._button_pin, bounce_time=0.05, hold_time=HOLD_TO_PAUSE_S
                    )
                    self._button = self._devices.enter_context(button)
        except Exception as error:  # each pin library has errors of its own
            raise OutputError(
                f"The pins cannot be opened ({error}). They need a Raspberry Pi, the lgpio library, "
                "the gpio group, and no other program using them, a running monitor included."
            ) from error

    def _sound(self, beeps: tuple[float, float] | None) -> None:
        if self._buzzer is None or beeps == self._beeps:
            return
        if beeps:
            self._buzzer.beep(*beeps)
        else:
            self._buzzer.off()
        self._beeps = beeps
