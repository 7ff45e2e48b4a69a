"""Runs edge-doctor's checks of a configuration, each after those that it depends on."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from pathlib import Path

from edge.alerts import NOBODY_WOKEN, AlertSettings, check_outputs, send_test_alert
from edge.alerts.outputs.gpio import GpioSettings
from edge.app.config import Config, WebConfig
from edge.doctor import Check, CheckVerdict, machine
from edge.doctor.bedtime import check_board
from edge.model import Model
from edge.model.coral import AcceleratedModels, check_coral
from edge.pages.access import is_loopback
from edge.pages.server import certificate_for, page_url
from firmware_bridge.errors import EegEdgeError


def examine(config: Config, *, test_alert: bool, listen_s: float, impedance: bool) -> Iterator[Check]:
    """Yield each check as it is done. `listen_s` is the length of the bedtime check."""
    yield machine.check_system()
    yield from machine.check_operating_system(
        uses_ble=bool(config.board.ble), uses_pins=_uses_pins(config.alerts)
    )
    yield (runtime := machine.check_runtime(config.monitor.runtime))
    models: Sequence[Model] = ()
    if runtime.verdict is CheckVerdict.OK:
        try:
            models = config.monitor.load_models()
        except EegEdgeError as error:
            yield Check("model", CheckVerdict.FAILED, str(error))
    on_coral = config.monitor.accelerator == "coral"
    for model in models:
        yield from _check_model(model, on_coral=on_coral)
    if models:
        yield machine.check_speed(models, config.detection)
    yield machine.check_state(config.monitor.state_folder)
    yield _check_recording(config.record.folder)
    yield _check_page(config.web)
    yield from _check_outputs(config.alerts, send=test_alert)
    port, ble, lsl = config.board.port, config.board.ble, config.board.lsl
    if not (ble or lsl):
        yield from machine.check_ports(port)
    if not (port or lsl):
        yield from machine.check_bluetooth()
    if not (port or ble or lsl):
        yield Check(
            "board", CheckVerdict.NOTE, "Give --port, --ble or --lsl to check a board and its electrodes."
        )
    elif not models:
        yield Check("board", CheckVerdict.NOTE, "Not checked, since that needs a model that runs.")
    else:
        with ExitStack() as stack:
            if on_coral:  # A failure is in the check `coral` already.
                models = stack.enter_context(closing(AcceleratedModels(models, lambda _: None))).models
            yield from check_board(
                asdict(config.board), models, config.detection, duration_s=listen_s, impedance=impedance
            )


def _uses_pins(alerts: AlertSettings) -> bool:
    return any(isinstance(each, GpioSettings) and any(each.factories("")) for each in alerts.outputs)


def _check_recording(folder: Path | None) -> Check:
    if folder is None:
        return Check(
            "record", CheckVerdict.NOTE, "No night is recorded without a folder in [record], or --record."
        )
    return machine.check_folder("record", folder, "Change its owner, or the folder in [record].")


def _check_page(web: WebConfig) -> Check:
    if not web.served:
        return Check("page", CheckVerdict.NOTE, "It is not served without an address in [web], or --web.")
    try:
        access = web.live_access()
        certificate = certificate_for(access)
    except EegEdgeError as error:
        return Check("page", CheckVerdict.FAILED, str(error))
    guard = "with a token" if access.token else "without a token"
    detail = f"edge-run serves it at {page_url(access, access.port)}, {guard}."
    if certificate:
        detail += f" Its certificate has the SHA-256 fingerprint {certificate.fingerprint}."
    elif not is_loopback(access.host):
        detail += " With plain_http, the network can read the EEG and the token."
        return Check("page", CheckVerdict.WARNING, detail)
    return Check("page", CheckVerdict.OK, detail)


def _check_model(model: Model, *, on_coral: bool) -> Iterator[Check]:
    yield Check("model", CheckVerdict.OK, f"{model.name} is intact, and runs.")
    for warning in model.card.warnings:
        yield Check("model warning", CheckVerdict.WARNING, f"{model.name}: {warning}")
    if model.card.task != "seizure":
        return
    threshold = model.card.thresholds.on
    detail = f"{model.sensitivity}, with the seizure threshold at {threshold:.3g}."
    if model.card.montages and not model.has_edited_thresholds:
        detail += f" That is for the montage {model.card.montage}, and each other has its own."
    yield Check(
        "sensitivity", CheckVerdict.OK, detail, {"sensitivity": model.sensitivity, "threshold": threshold}
    )
    if on_coral:
        fault = check_coral(model)
        yield Check(
            "coral", CheckVerdict.FAILED if fault else CheckVerdict.OK, fault or "It agrees with the CPU."
        )
        if not fault and model.card.inputs.averages_pairs:
            yield Check(
                "coral slots",
                CheckVerdict.NOTE,
                f"The Coral scores only while {len(model.card.inputs.pairs)} pairs are usable, and else the "
                "CPU does. For fewer pairs, run edge-convert MODEL --electrodes LIST --edgetpu --out NEW.",
            )


def _check_outputs(alerts: AlertSettings, *, send: bool) -> Iterator[Check]:
    for output in send_test_alert(alerts) if send else check_outputs(alerts):
        yield Check(output.name, CheckVerdict.OK if output.ok else CheckVerdict.FAILED, output.detail)
    if alerts.silent:
        yield Check(
            "outputs",
            CheckVerdict.WARNING,
            "Silent: edge-run will raise no alarm. For alarms, turn silent off.",
        )
    elif not alerts.can_wake:
        yield Check("outputs", CheckVerdict.FAILED if send else CheckVerdict.WARNING, NOBODY_WOKEN)
