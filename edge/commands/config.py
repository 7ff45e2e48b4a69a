"""The configuration file: versioned TOML. Each table but two is checked by the part that uses it."""

import codecs
import difflib
import math
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from firmware_bridge.errors import InputError

if TYPE_CHECKING:
    from edge.detection import Settings

VERSION = 1
ACCELERATORS = ("cpu", "coral")


@dataclass(frozen=True)
class BoardConfig:
    """The `[board]` table: the arguments of `open_board`."""

    port: str | None = None
    ble: str | None = None
    device: str | None = None
    electrodes: tuple[str, ...] | None = None
    rate_hz: float | None = None
    uv_per_count: float | None = None
    baud: int | None = None
    wait: bool = False


@dataclass(frozen=True)
class MonitorConfig:
    """The `[monitor]` table."""

    models: tuple[Path, ...] = ()
    runtime: str | None = None
    accelerator: str = "cpu"
    state: Path | None = None


@dataclass(frozen=True)
class Config:
    board: BoardConfig = BoardConfig()
    monitor: MonitorConfig = MonitorConfig()
    detection: Mapping[str, Any] = field(default_factory=dict)
    alerts: Mapping[str, Any] = field(default_factory=dict)
    web: Mapping[str, Any] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)

    def settings(self) -> "Settings":
        from edge.detection import Settings  # --help does not wait for SciPy

        refuse_unknown(self.detection, _keys(Settings), "a key of [detection]")
        return Settings(**self.detection)

    def with_flags(self, **flags: Any) -> "Config":
        """Flags, named as the keys of `[board]` and `[monitor]`, win over the file. None means not given."""
        given = {key: value for key, value in flags.items() if value not in (None, ())}
        if "port" in given or "ble" in given:
            given = {"port": None, "ble": None} | given
        return replace(self, board=_updated(self.board, given), monitor=_updated(self.monitor, given))


_Table = TypeVar("_Table", BoardConfig, MonitorConfig)


def _updated(table: _Table, values: Mapping[str, Any]) -> _Table:
    return replace(table, **{key: values[key] for key in _keys(type(table)) if key in values})


def read_config(path: Path | None) -> Config:
    """Read a file, or give the defaults for None. Relative paths in it start at the file's folder."""
    if path is None:
        return Config()
    try:
        return _parse(tomllib.loads(_decode(path.read_bytes())), path.absolute().parent)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check --config.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f'{path} is not valid TOML: {error}. Write key = "text", key = 1.5 or key = true, '
            "with straight quotes and ordinary spaces."
        ) from error
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def refuse_unknown(names: Iterable[str], known: Iterable[str], what: str) -> None:
    """A misspelt setting must not leave its default silently in force."""
    known = list(known)
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name.lower(), known, n=1)
            cure = f"Did you mean {close[0]}?" if close else f"Use one of: {', '.join(known)}."
            raise InputError(f"{name!r} is not {what}. {cure}")


def _decode(content: bytes) -> str:
    utf_16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return content.decode("utf-16" if utf_16 else "utf-8-sig")


def _keys(record: type) -> list[str]:
    return [item.name for item in fields(record)]


def _parse(document: dict[str, Any], folder: Path) -> Config:
    version = document.pop("version", VERSION)
    if type(version) is not int or version < 1:
        raise InputError(f"version is {version!r}. Write: version = {VERSION}")
    if version > VERSION:
        raise InputError(f"it has version {version}, and this eeg-edge reads {VERSION}. Upgrade eeg-edge.")
    for name, table in document.items():
        if not isinstance(table, dict):
            tables = ", ".join(f"[{known}]" for known in _keys(Config))
            raise InputError(f"{name!r} stands outside a table. Put it under one of {tables}.")
    refuse_unknown(document, _keys(Config), "a table")
    board, monitor = document.pop("board", {}), document.pop("monitor", {})
    refuse_unknown(board, _keys(BoardConfig), "a key of [board]")
    refuse_unknown(monitor, _keys(MonitorConfig), "a key of [monitor]")
    if "port" in board and "ble" in board:
        raise InputError("[board] has both port and ble. Keep one.")
    if isinstance(document.get("record", {}).get("folder"), str):
        document["record"]["folder"] = str(_path(document["record"]["folder"], folder))
    return Config(
        BoardConfig(**{key: _value(key, value, folder) for key, value in board.items()}),
        MonitorConfig(**{key: _value(key, value, folder) for key, value in monitor.items()}),
        **document,
    )


def _path(text: str, folder: Path) -> Path:
    try:
        return folder / Path(text).expanduser()
    except RuntimeError as error:
        raise InputError(f"the home folder in {text!r} is unknown. Give the whole path.") from error


def _value(key: str, value: Any, folder: Path) -> Any:
    def require(condition: bool, wanted: str) -> None:
        if not condition:
            raise InputError(f"{key} is {value!r}. It must be {wanted}.")

    if key in ("electrodes", "models"):
        items = value
        if isinstance(value, str):
            items = value.split(",") if key == "electrodes" else [value]
        require(isinstance(items, list) and all(isinstance(item, str) for item in items), "a list of texts")
        return tuple(item.strip() if key == "electrodes" else _path(item, folder) for item in items)
    if key == "wait":
        require(isinstance(value, bool), "true or false, without quotes")
    elif key == "baud":
        require(type(value) is int and value > 0, "a whole number above 0, without quotes")
    elif key in ("rate_hz", "uv_per_count"):
        require(type(value) in (int, float) and math.isfinite(value), "a number, without quotes")
    elif key == "accelerator":
        require(value in ACCELERATORS, " or ".join(ACCELERATORS))
    else:
        require(isinstance(value, str) and bool(value.strip()), "text in quotes")
    return _path(value, folder) if key == "state" else value
