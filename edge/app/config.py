"""The configuration: one versioned TOML file and the flags over it, checked once into a `Config`."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from edge.alerts import AlertSettings
from edge.alerts.outputs.program import command_from
from edge.pages.access import Access
from edge.support.files import default_state_folder
from edge.support.settings import (
    NonBlankText,
    PositiveFloat,
    PositiveInt,
    Range,
    read_table,
    read_toml,
    refuse_unknown,
)
from firmware_bridge.errors import InputError

if TYPE_CHECKING:  # These two are imported where they are used, so that --help does not wait for SciPy.
    from edge.detection import Settings
    from edge.model import Model

VERSION = 1
LIVE_PORT = 8765
REVIEW_PORT = 8766
LIVE_SOURCES = ("port", "ble", "lsl")
ONE_SOURCE = "Give one source: --port PATH, --ble NAME, --lsl NAME_OR_TYPE, --replay FILE or --demo."
_SHIPPED = "shipped"

Accelerator = Literal["cpu", "coral"]
Sensitivity = Literal["low", "standard", "high"]
Table = dict[str, Any]
Flags = Mapping[str, Any]
"""The flags that were given, each under the name of its setting, such as `board.port`."""


@dataclass(frozen=True)
class BoardConfig:
    """The `[board]` table: the arguments of `open_board`."""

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

    @property
    def state_folder(self) -> Path:
        return self.state or default_state_folder()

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
    plain_http: bool = False
    """Serve HTTP off loopback too, where the default is HTTPS."""
    review_port: Annotated[int, Range(at_least=1, at_most=65535)] | None = None
    """The port of edge-review on the same host. If it is set, the live page links to the review."""

    @property
    def served(self) -> bool:
        return bool(self.address) if self.enabled is None else self.enabled

    def live_access(self) -> Access:
        """Raises InputError for a malformed address, or for one that needs a token and has none."""
        return Access.parse(
            self.address, default_port=LIVE_PORT, token=self.token, url=self.url, plain_http=self.plain_http
        )


@dataclass(frozen=True)
class RecordConfig:
    """The `[record]` table."""

    folder: Path | None = None
    cap_gb: PositiveFloat = 8.0
    clips_cap_mb: PositiveFloat = 200.0


@dataclass(frozen=True)
class Config:
    """Every table, checked and with the flags applied."""

    board: BoardConfig
    monitor: MonitorConfig
    detection: "Settings"
    alerts: AlertSettings
    web: WebConfig
    record: RecordConfig


def read_config(
    path: Path | None, flags: Flags | None = None, *, only: Collection[str] | None = None
) -> Config:
    """Read and check a file, or take the defaults if `path` is None.

    A command that uses `only` some tables gets the defaults for the others. That way edge-scan, for example,
    does not need the secrets that `[alerts]` refers to.
    """
    return check_config(read_document(path), path, flags, only=only)


def read_document(path: Path | None) -> Table:
    return {} if path is None else read_toml(path, if_unreadable="Check --config.")


def check_config(
    document: Table, path: Path | None, flags: Flags | None = None, *, only: Collection[str] | None = None
) -> Config:
    """As `read_config`, for a document that came from `path`. Relative paths start at that file's folder."""
    try:
        _check_outline(document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    folder, checked = path.absolute().parent if path else Path(), {}
    for name, check in _CHECKS.items():
        table = dict(document.get(name, {})) if only is None or name in only else {}
        own = {key.split(".")[1]: value for key, value in (flags or {}).items() if key.startswith(f"{name}.")}
        try:
            checked[name] = check(table, own, folder)
        except InputError as error:
            if own:  # The fault may be a flag's, so the file is not blamed.
                raise
            raise InputError(f"{path}: {error}") from error
    return Config(**checked)


def _check_outline(document: Table) -> None:
    version = document.get("version", VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"version is {version!r}. Write: version = {VERSION}")
    if version > VERSION:
        raise InputError(f"It has version {version}, and this eeg-edge reads {VERSION}. Upgrade eeg-edge.")
    names = [name for name in document if name != "version"]
    for name in names:
        if not isinstance(document[name], dict):
            tables = ", ".join(f"[{known}]" for known in _CHECKS)
            raise InputError(f"{name!r} is outside a table. Put it under one of {tables}.")
    refuse_unknown(names, _CHECKS, "a table")


def _board(table: Table, flags: Table, folder: Path) -> BoardConfig:
    if isinstance(table.get("electrodes"), str):
        table["electrodes"] = table["electrodes"].split(",")
    board = read_table(BoardConfig, table, where="[board]")
    if len(sources := [key for key in LIVE_SOURCES if getattr(board, key)]) > 1:
        raise InputError(f"[board] has both {sources[0]} and {sources[1]}. Keep one.")
    if flags.keys() & LIVE_SOURCES:
        # The file's electrodes and scale describe its own kind of source, and would mislabel the other kind.
        other_kind = board.source and bool(board.lsl) != ("lsl" in flags)
        board = BoardConfig(wait=board.wait) if other_kind else replace(board, port=None, ble=None, lsl=None)
    board = read_table(BoardConfig, vars(board), flags, where="[board]")
    return replace(board, electrodes=board.electrodes and tuple(map(str.strip, board.electrodes)))


def _monitor(table: Table, flags: Table, folder: Path) -> MonitorConfig:
    monitor = read_table(MonitorConfig, table, flags, where="[monitor]", folder=folder)
    # The word `shipped` is left for `load_model` to resolve, unless a model of that name is beside the file.
    beside = folder / _SHIPPED
    if (beside / "card.json").exists():
        return monitor
    return replace(
        monitor, models=tuple(Path(_SHIPPED) if path == beside else path for path in monitor.models)
    )


def _detection(table: Table, flags: Table, folder: Path) -> "Settings":
    from edge.detection import Settings

    return read_table(Settings, table, flags, where="[detection]")


def _alerts(table: Table, flags: Table, folder: Path) -> AlertSettings:
    if isinstance(table.get("program"), str):
        table["program"] = command_from(folder, table["program"])
    return AlertSettings.from_table(table, flags)


def _web(table: Table, flags: Table, folder: Path) -> WebConfig:
    if "address" in flags:  # --web-address serves the page, unless --no-web is given too.
        table["enabled"] = True
    return read_table(WebConfig, table, flags, where="[web]")


def _record(table: Table, flags: Table, folder: Path) -> RecordConfig:
    return read_table(RecordConfig, table, flags, where="[record]", folder=folder)


_CHECKS: dict[str, Callable[[Table, Table, Path], Any]] = {
    "board": _board,
    "monitor": _monitor,
    "detection": _detection,
    "alerts": _alerts,
    "web": _web,
    "record": _record,
}
