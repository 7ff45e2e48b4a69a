"""A buzzer and an acknowledge button, through gpiozero."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any

from edge.alerts.outputs.base import (
    AlarmControls,
    MonitorState,
    Output,
    OutputError,
    OutputFactory,
    OutputFlag,
    OutputSettings,
)
from edge.alerts.rules.state import AlarmSummary, Message
from edge.support.host import Host
from edge.support.settings import Range
from firmware_bridge.errors import InputError

BEEPS_S = {AlarmSummary.ALARM: (0.25, 0.15), AlarmSummary.WARNING: (0.1, 30.0)}
"""The buzzer's seconds on and off. It is quiet in every other state."""
HOLD_TO_PAUSE_S = 3.0
HOLDS_FOR_STANDBY = 3
"""Standby takes three times as long a hold as a pause, so that nobody reaches it by mistake."""
STANDBY_BEEPS_S = (0.05, 0.2)
STANDBY_BEEPS_FOR_S = 0.75
REOPEN_S = 10.0
TEST_S = 2.0

BcmPin = Annotated[int, Range(at_least=0, at_most=27)]


class Gpio(Output):
    def __init__(self, name: str, host: Host, *, buzzer_pin: int | None, button_pin: int | None) -> None:
        super().__init__(name, host)
        self._gpiozero = host.device_library("gpiozero", extra="gpio")
        self._buzzer_pin, self._button_pin = buzzer_pin, button_pin
        self.sounds = buzzer_pin is not None
        self._buzzer: Any = None
        self._button: Any = None
        self._devices = ExitStack()
        self._beeps: tuple[float, float] | None = None
        self._fault: str | None = None
        self._reopen_s = self._confirm_until_s = 0.0
        self._holds = 0
        self._controls: AlarmControls

    @property
    def fault(self) -> str | None:
        return self._fault

    def start(self, controls: AlarmControls) -> None:
        self._controls = controls
        self._attach()

    def show(self, monitor_state: MonitorState) -> None:
        if self._fault and self._host.monotonic_s() >= self._reopen_s:
            self._attach()
        confirmation = STANDBY_BEEPS_S if self._host.monotonic_s() < self._confirm_until_s else None
        self._sound(BEEPS_S.get(monitor_state.alarm.summary, confirmation))

    def test(self, message: Message) -> str:
        self._open()
        if self._button is not None and self._button.is_pressed:
            raise OutputError("The button reads as pressed. Wire a normally open one to ground.")
        if self._buzzer is None:
            return "The button's pin is free. There is no buzzer to sound."
        self._sound(BEEPS_S[AlarmSummary.ALARM])
        self._host.sleep(TEST_S)
        return f"The buzzer's pin pulsed for {TEST_S:.0f} s. Check that it is heard from the carer's bed."

    def close(self) -> None:
        self._sound(None)
        self._devices.close()
        self._buzzer = self._button = None

    def _attach(self) -> None:
        """Open the pins. If they are busy or missing, set `fault` and let the other outputs carry on."""
        try:
            self._open()
            self._fault = None
        except OutputError as error:
            self._fault, self._reopen_s = str(error), self._host.monotonic_s() + REOPEN_S
        if self._button is not None:
            self._button.when_pressed = self._on_press
            self._button.when_held = self._on_hold

    def _on_press(self) -> None:
        self._holds = 0
        self._controls.acknowledge("button")

    def _on_hold(self) -> None:
        """Called after each `HOLD_TO_PAUSE_S` for which the button stays down."""
        self._holds += 1
        if self._holds == 1:
            self._controls.pause(by="button")
        elif self._holds == HOLDS_FOR_STANDBY:
            self._controls.standby("button")
            self._controls.resume("button")  # The pause was only on the way, and must not outlast standby.
            self._confirm_until_s = self._host.monotonic_s() + STANDBY_BEEPS_FOR_S

    def _open(self) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # gpiozero warns for each pin library that it tries.
                if self._buzzer is None and self._buzzer_pin is not None:
                    self._buzzer = self._devices.enter_context(self._gpiozero.Buzzer(self._buzzer_pin))
                if self._button is None and self._button_pin is not None:
                    button = self._gpiozero.Button(
                        self._button_pin, bounce_time=0.05, hold_time=HOLD_TO_PAUSE_S, hold_repeat=True
                    )
                    self._button = self._devices.enter_context(button)
        except Exception as error:  # Each pin library has its own error types.
            raise OutputError(
                f"The pins cannot be opened ({error}). They need a Raspberry Pi, the lgpio library, "
                "the gpio group, and no other program using them, such as a running monitor."
            ) from error

    def _sound(self, beeps: tuple[float, float] | None) -> None:
        if self._buzzer is None or beeps == self._beeps:
            return
        if beeps:
            self._buzzer.beep(*beeps)
        else:
            self._buzzer.off()
        self._beeps = beeps


_BUZZER_FLAG = OutputFlag("Sound an active buzzer on this GPIO (BCM number).", "N", int)
_BUTTON_FLAG = OutputFlag(
    "A button from this GPIO to ground: press to acknowledge, hold 3 s to pause, 9 s for standby.", "N", int
)


@dataclass(frozen=True, kw_only=True)
class GpioSettings(OutputSettings):
    buzzer_pin: BcmPin | None = field(default=None, metadata={"flag": _BUZZER_FLAG})
    button_pin: BcmPin | None = field(default=None, metadata={"flag": _BUTTON_FLAG})

    def __post_init__(self) -> None:
        if self.buzzer_pin is not None and self.buzzer_pin == self.button_pin:
            raise InputError(f"The buzzer and the button are both on GPIO {self.buzzer_pin}. Move one.")

    @property
    def can_wake(self) -> bool:
        return self.buzzer_pin is not None

    def factories(self, monitor: str) -> Iterator[tuple[str, OutputFactory]]:
        if self.buzzer_pin is not None or self.button_pin is not None:
            yield "gpio", partial(Gpio, buzzer_pin=self.buzzer_pin, button_pin=self.button_pin)
