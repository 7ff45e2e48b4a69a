"""The data set's folder: who is in it, and how participants join it whole or not at all.

The files at its top are written once, so that the researcher's authors, licence and columns stay.
"""

import fcntl
import json
import os
import shutil
from collections.abc import Iterator, Set
from contextlib import contextmanager, suppress
from importlib import metadata, resources
from pathlib import Path

from edge.recordings.night.manifest import versioned_json
from edge.support.files import write_atomically, write_json
from firmware_bridge.errors import InputError

VERSION = 1
FINGERPRINTS = ".edge-export.json"
_GENERATOR = "eeg-edge"
_DESCRIPTION, _PARTICIPANTS, _STAGING = "dataset_description.json", "participants.tsv", ".unfinished"


class DataSet:
    """Use `open_data_set`. Nothing shows in the folder until `publish`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._staging = folder, folder / _STAGING
        self._participants_table = _read_participants(folder / _PARTICIPANTS)
        self.members = {
            path.name.removeprefix("sub-"): _read_fingerprints(path) for path in sorted(folder.glob("sub-*/"))
        }
        """By participant, the fingerprints of the recordings that were exported."""

    def stage(self, participant: str) -> Path:
        """The folder to write the participant into."""
        return self._staging / f"sub-{participant}"

    def sign(self, participant: str, fingerprints: Set[str]) -> None:
        content = {"version": VERSION, "recordings": sorted(fingerprints)}
        write_json(self.stage(participant) / FINGERPRINTS, content)

    def publish(self) -> None:
        """Move the staged participants in, in place of any with the same labels."""
        staged = sorted(self._staging.glob("sub-*"))
        for path in self._staging.rglob("*.bdf"):
            with path.open("rb") as file:
                os.fsync(file.fileno())
        if not (self._folder / _DESCRIPTION).exists():
            write_json(self._folder / _DESCRIPTION, _description())
            for template in (resources.files("edge.export") / "templates").iterdir():
                write_atomically(self._folder / template.name, template.read_bytes())
        for subject in staged:
            if (earlier := self._folder / subject.name).exists():
                earlier.rename(self._staging / f"replaced-{subject.name}")
            subject.rename(earlier)
        lines = self._participants_table
        listed, blanks = set(map(_first_cell, lines)), "\tn/a" * lines[0].count("\t")
        present = (path.name for path in sorted(self._folder.glob("sub-*/")))
        if added := [name + blanks for name in present if name not in listed]:
            write_atomically(self._folder / _PARTICIPANTS, "\n".join([*lines, *added, ""]))


@contextmanager
def open_data_set(folder: Path) -> Iterator[DataSet]:
    """A new or empty folder, or one that edge-export made. Whatever was not published is removed."""
    is_new = not folder.exists()
    if not (is_new or _is_ours_or_empty(folder)):
        raise InputError(f"{folder} is not empty, and edge-export did not make it. Give --bids a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with _locked(folder):
        shutil.rmtree(folder / _STAGING, ignore_errors=True)  # A killed export leaves it behind.
        try:
            yield DataSet(folder)
        finally:
            shutil.rmtree(folder / _STAGING, ignore_errors=True)
            if is_new and not any(folder.iterdir()):
                folder.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError as error:
            raise InputError(f"Another edge-export is writing {folder}. Wait for it to end.") from error
        except OSError:
            pass  # Some network file systems have no locks.
        yield
    finally:
        os.close(descriptor)


def _is_ours_or_empty(folder: Path) -> bool:
    if not folder.is_dir():
        return False
    if any(folder.glob(f"sub-*/{FINGERPRINTS}")):
        return True
    with suppress(OSError, ValueError, LookupError, TypeError):
        return bool(json.loads((folder / _DESCRIPTION).read_bytes())["GeneratedBy"][0]["Name"] == _GENERATOR)
    return all(path.name.startswith(".") or path.name == "lost+found" for path in folder.iterdir())


def _description() -> dict[str, object]:
    return {
        "Name": "Nights of wearable EEG",
        "BIDSVersion": "1.10.0",
        "DatasetType": "raw",
        "GeneratedBy": [{"Name": _GENERATOR, "Version": metadata.version("eeg-edge")}],
    }


def _read_fingerprints(subject: Path) -> frozenset[str]:
    if not (subject / FINGERPRINTS).exists():
        return frozenset()
    with versioned_json(subject / FINGERPRINTS, VERSION) as content:
        return frozenset(content["recordings"])


def _first_cell(line: str) -> str:
    return line.split("\t")[0].strip(' "')


def _read_participants(path: Path) -> list[str]:
    """The table's lines, which a researcher may have given more columns."""
    if not path.exists():
        return ["participant_id"]
    with suppress(UnicodeDecodeError):
        lines = [line for line in path.read_text(encoding="utf-8-sig").split("\n") if line.strip()]
        if lines and _first_cell(lines[0]) == "participant_id":
            return lines
    raise InputError(f"{path} is not as BIDS wants it. Save it as UTF-8 with tabs, and participant_id first.")
