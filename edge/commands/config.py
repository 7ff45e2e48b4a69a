"""The configuration file: versioned TOML.

`[board]` and `[monitor]` are checked when the file is read. Each other table is checked by the command that
uses it, so that edge-scan, for example, does not need the secrets that `[alerts]` refers to.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from edge.alerts.outputs.program import command_from
from edge.support.settings import (
    NonBlankText,
    PositiveFloat,
    PositiveInt,
    Range,
    defaults_of,
    given_flags,
    read_table,
    read_toml,
    refuse_unknown,
    resolve_path,
)
from firmware_bridge.errors import InputError

if TYPE_CHECKING:  # These two are imported where they are used, so that --help does not wait for SciPy.
    from edge.detection import Settings
    from edge.model import Model

VERSION = 1
Accelerator = Literal["cpu", "coral"]
Sensitivity = Literal["low", "standard", "high"]

ONE_SOURCE = "Give one source: --port PATH, --ble NAME, --lsl NAME_OR_TYPE, --replay FILE or --demo."
LIVE_SOURCES = ("port", "ble", "lsl")

_SHIPPED = "shipped"


@dataclass(frozen=True)
class BoardConfig:
    """The `[board]` table: the arguments of `open_live_source`."""

    port: NonBlankText | None = None
    ble: NonBlankText | None = None
    lsl: NonBlankText | None = None
    device: NonBlankText | None = None
    electrodes: tuple[str, ...] | None = None
    rate_hz: float | None = None
    uv_per_count: float | None = None
    baud: PositiveInt | None = None
    wait: bool = False

    @property
    def source(self) -> str | None:
        return self.port or self.ble or self.lsl


@dataclass(frozen=True)
class MonitorConfig:
    """The `[monitor]` table."""

    models: tuple[Path, ...] = ()
    sensitivity: Sensitivity = "standard"
    runtime: NonBlankText | None = None
    accelerator: Accelerator = "cpu"
    state: Path | None = None

    def load_models(self) -> "tuple[Model, ...]":
        from edge.model import load_models

        return load_models(self.models, runtime=self.runtime, sensitivity=self.sensitivity)


@dataclass(frozen=True)
class WebConfig:
    """The `[web]` table."""

    enabled: bool | None = None
    """If it is not set, the page is served whenever there is an address."""
    address: str = ""
    token: str | None = field(default=None, repr=False)
    url: str | None = None
    """Where a phone finds the page, if that does not follow from `address`."""
    review_port: Annotated[int, Range(at_least=1, at_most=65535)] | None = None
    """Where edge-review serves on the same host, for the live page to link to."""

    @property
    def served(self) -> bool:
        return bool(self.address) if self.enabled is None else self.enabled


@dataclass(frozen=True)
class RecordConfig:
    """The `[record]` table."""

    folder: Path | None = None
    cap_gb: PositiveFloat = 8.0
    clips_cap_mb: PositiveFloat = 200.0


@dataclass(frozen=True)
class Config:
    """The file's tables."""

    board: BoardConfig = BoardConfig()
    monitor: MonitorConfig = MonitorConfig()
    detection: Mapping[str, Any] = field(default_factory=dict)
    alerts: Mapping[str, Any] = field(default_factory=dict)
    web: Mapping[str, Any] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)

    def settings(self) -> "Settings":
        """The `[detection]` table, checked."""
        from edge.detection import Settings

        return read_table(Settings, self.detection, where="[detection]")

    def checked_web(self) -> WebConfig:
        return read_table(WebConfig, self.web, where="[web]")

    def checked_record(self) -> RecordConfig:
        return read_table(RecordConfig, self.record, where="[record]")

    def with_flags(self, **flags: Any) -> Self:
        """Replace keys of `[board]` and `[monitor]` with the flags of the same names that were given."""
        # A script that passes an unset shell variable gives an empty flag.
        flags = given_flags({key: value for key, value in flags.items() if value != ""})
        board = self.board
        if "lsl" in flags and (board.port or board.ble):
            board = BoardConfig(wait=board.wait)  # The other keys describe a board, and would mislabel it.
        elif flags.keys() & LIVE_SOURCES:
            board = replace(board, port=None, ble=None, lsl=None)
        board_flags = {key: flags.pop(key) for key in vars(board) if key in flags}
        return replace(
            self,
            board=read_table(BoardConfig, vars(board), board_flags, where="[board]"),
            monitor=read_table(MonitorConfig, vars(self.monitor), flags, where="[monitor]"),
        )


def read_config(path: Path | None) -> Config:
    """Read a file, or give the defaults for None."""
    return parse_config(read_config_document(path), path)


def read_config_document(path: Path | None) -> dict[str, Any]:
    return {} if path is None else read_toml(path, if_unreadable="Check --config.")


def parse_config(document: dict[str, Any], path: Path | None) -> Config:
    """Check what was read from `path`. Relative paths in it start at that file's folder."""
    if path is None:
        return Config()
    try:
        return _parse(deepcopy(document), path.absolute().parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _parse(document: dict[str, Any], folder: Path) -> Config:
    version = document.pop("version", VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"version is {version!r}. Write: version = {VERSION}")
    if version > VERSION:
        raise InputError(f"It has version {version}, and this eeg-edge reads {VERSION}. Upgrade eeg-edge.")
    for name, table in document.items():
        if not isinstance(table, dict):
            tables = ", ".join(f"[{known}]" for known in defaults_of(Config))
            raise InputError(f"{name!r} is outside a table. Put it under one of {tables}.")
    refuse_unknown(document, defaults_of(Config), "a table")
    if isinstance(document.get("record", {}).get("folder"), str):
        document["record"]["folder"] = str(resolve_path(document["record"]["folder"], folder))
    if isinstance(document.get("alerts", {}).get("program"), str):
        document["alerts"]["program"] = command_from(folder, document["alerts"]["program"])
    board, monitor = document.pop("board", {}), document.pop("monitor", {})
    return Config(_read_board(board), _read_monitor(monitor, folder), **document)


def _read_board(table: dict[str, Any]) -> BoardConfig:
    if isinstance(table.get("electrodes"), str):
        table["electrodes"] = table["electrodes"].split(",")
    board = read_table(BoardConfig, table, where="[board]")
    if len(sources := [key for key in LIVE_SOURCES if getattr(board, key)]) > 1:
        raise InputError(f"[board] has both {sources[0]} and {sources[1]}. Keep one.")
    return replace(board, electrodes=board.electrodes and tuple(map(str.strip, board.electrodes)))


def _read_monitor(table: dict[str, Any], folder: Path) -> MonitorConfig:
    monitor = read_table(MonitorConfig, table, where="[monitor]", folder=folder)
    # `load_model` resolves the bare name. As there, a model folder that has this name comes first.
    beside = folder / _SHIPPED
    if (beside / "card.json").exists():
        return monitor
    return replace(
        monitor, models=tuple(Path(_SHIPPED) if path == beside else path for path in monitor.models)
    )
