"""All the checks, in the order in which one depends on another."""

from collections.abc import Iterator
from pathlib import Path

from edge.alerts import NOBODY_WOKEN, AlertSettings, check_outputs, send_test_alert
from edge.commands.config import Config
from edge.doctor import machine
from edge.doctor.bedtime import check_board
from edge.doctor.check import Check, Verdict
from edge.model import Model, load_models
from edge.model.coral import check_coral
from edge.support.state import default_state_folder
from firmware_bridge.errors import EegEdgeError


def examine(
    config: Config, alerts: AlertSettings, *, test_alert: bool, listen_s: float, impedance: bool
) -> Iterator[Check]:
    """`listen_s` is the length of the bedtime check."""
    settings, board = config.settings(), config.board
    yield machine.check_system()
    yield (runtime := machine.check_runtime(config.monitor.runtime))
    models: tuple[Model, ...] = ()
    if runtime.verdict is Verdict.OK:
        try:
            models = load_models(config.monitor.models, runtime=config.monitor.runtime)
        except EegEdgeError as error:
            yield Check("model", Verdict.FAILED, str(error))
    for model in models:
        yield Check("model", Verdict.OK, f"{model.name} is whole, and runs.")
        if config.monitor.accelerator == "coral" and model.card.task == "seizure":
            fault = check_coral(model)
            yield Check("coral", Verdict.FAILED if fault else Verdict.OK, fault or "It agrees with the CPU.")
    if models:
        yield machine.check_speed(models, settings)
    yield machine.check_state(config.monitor.state or default_state_folder())
    if isinstance(folder := config.record.get("folder"), str):
        yield machine.check_folder("record", Path(folder), "Change its owner, or the folder in [record].")
    yield from _check_outputs(alerts, send=test_alert)
    if not board.ble:
        yield from machine.check_ports(board.port)
    if not board.port:
        yield from machine.check_bluetooth()
    if not (board.port or board.ble):
        yield Check(
            "board", Verdict.NOTE, "Give --port or --ble to check a board and each of its electrodes."
        )
    elif not models:
        yield Check("board", Verdict.NOTE, "Not checked, since that needs a model that runs.")
    else:
        yield from check_board(board, models, settings, duration_s=listen_s, impedance=impedance)


def _check_outputs(alerts: AlertSettings, *, send: bool) -> Iterator[Check]:
    for output in send_test_alert(alerts) if send else check_outputs(alerts):
        yield Check(output.name, Verdict.OK if output.ok else Verdict.FAILED, output.detail)
    if alerts.silent:
        yield Check(
            "outputs", Verdict.WARNING, "Silent: edge-run will raise no alarm. Unset silent for that."
        )
    elif not alerts.can_wake:
        yield Check("outputs", Verdict.FAILED if send else Verdict.WARNING, NOBODY_WOKEN)
