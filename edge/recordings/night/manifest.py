"""A night is a folder. Its `night.json` describes the signal, the hourly files and the models."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from edge.recordings.night.bdf import BdfLayout, Ranges
from edge.support.files import write_json
from firmware_bridge.errors import InputError
from firmware_bridge.stream import StreamInfo

VERSION = 1
"""Readers ignore keys that they do not know, so adding a key that may be absent needs no new version."""
MANIFEST = "night.json"


@dataclass(frozen=True)
class HourFile:
    name: str
    first_sample: int
    ranges_uv: Ranges
    has_accelerometer: bool


@dataclass(frozen=True)
class RecordedModel:
    """A model that scored the night, described well enough to find it again and to repeat its decisions."""

    task: str
    architecture: str
    name: str
    sha256: Mapping[str, str]
    """By file name: the hashes that the card lists, and the hash of `card.json` itself."""
    sensitivity: str
    thresholds: Mapping[str, Any]
    """Those that were in force, with the keys that a card uses."""


@dataclass(frozen=True)
class Manifest:
    info: StreamInfo
    started: datetime
    """The wall clock's time at the start, which may have been wrong. `NightTimes` corrects it."""
    start_t: float
    """The monitor's `t` at the first sample: above 0 where one run made several nights."""
    silent: bool
    state_folder: str | None
    """The folder of the alert journal, from which the review reads acknowledgements."""
    files: tuple[HourFile, ...] = ()
    models: tuple[RecordedModel, ...] = ()
    """Empty in nights from before models were recorded."""

    @property
    def thresholds(self) -> dict[str, float]:
        """By task, the score at which each model's detection turned on."""
        return {model.task: model.thresholds["on"] for model in self.models}

    def layout(self, file: HourFile) -> BdfLayout:
        return BdfLayout(self.info, file.ranges_uv, file.has_accelerometer)


def is_night(path: Path) -> bool:
    return (path / MANIFEST).is_file()


def serial_number(path: Path) -> int:
    """The number that a night's or a clip's name begins with, or 0. It orders them if the clock is wrong."""
    number = re.match(r"\d+(?=_)", path.name)
    return int(number[0]) if number else 0


def find_nights(folder: Path) -> list[Path]:
    """The nights in a `--record` folder, oldest first. A night's own folder gives that night."""
    if is_night(folder):
        return [folder]
    nights = (path.parent for path in folder.glob(f"*/{MANIFEST}"))
    return sorted(nights, key=lambda path: (serial_number(path), path.name))


def write_manifest(folder: Path, manifest: Manifest) -> None:
    content = {"version": VERSION, **asdict(manifest), "started": manifest.started.isoformat()}
    write_json(folder / MANIFEST, content)


def read_manifest(folder: Path) -> Manifest:
    with versioned_json(folder / MANIFEST, VERSION) as content:
        info = content["info"]
        rails_uv = _ranges(info["rails_uv"]) if info["rails_uv"] else None
        manifest = Manifest(
            StreamInfo(
                str(info["device"]), float(info["rate_hz"]), tuple(map(str, info["labels"])), rails_uv
            ),
            datetime.fromisoformat(content["started"]),
            float(content["start_t"]),
            bool(content["silent"]),
            content["state_folder"] and str(content["state_folder"]),
            tuple(
                HourFile(
                    Path(file["name"]).name,
                    int(file["first_sample"]),
                    _ranges(file["ranges_uv"]),
                    bool(file["has_accelerometer"]),
                )
                for file in content["files"]
            ),
            tuple(map(_recorded_model, content.get("models", ()))),
        )
        channels = len(manifest.info.labels)
        if not 0 < manifest.info.rate_hz < 1e6 or any(len(f.ranges_uv) != channels for f in manifest.files):
            raise ValueError("its rate or its number of channels is invalid")
        return manifest


@contextmanager
def versioned_json(path: Path, version: int) -> Iterator[Any]:
    """Yield a file's content. A parsing error within the block becomes an `InputError`."""
    try:
        content = json.loads(path.read_bytes())
        if content["version"] > version:
            raise InputError(f"{path} was written by a newer eeg-edge. Upgrade to read it.")
        yield content
    except InputError:
        raise
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and permissions."
        ) from error
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Restore it from a copy.") from error


def _recorded_model(value: Any) -> RecordedModel:
    return RecordedModel(
        task=str(value["task"]),
        architecture=str(value["architecture"]),
        name=str(value["name"]),
        sha256={name: str(digest) for name, digest in value["sha256"].items()},
        sensitivity=str(value["sensitivity"]),
        thresholds={**value["thresholds"], "on": float(value["thresholds"]["on"])},
    )


def _ranges(pairs: Any) -> Ranges:
    return tuple((float(low), float(high)) for low, high in pairs)
