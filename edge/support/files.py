"""Files: atomic writes, bounded reads, locks, and the folders for state and cache.

After an atomic write a reader sees the old file or the new one, even after a power cut.
"""

import errno
import fcntl
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from firmware_bridge.errors import InputError

PRIVATE_FILE = 0o600
PRIVATE_FOLDER = 0o700


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` if the block succeeds.

    Only its owner can read a `private` file, from its first byte on.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        if private:
            scratch.touch(PRIVATE_FILE)
        yield scratch
        with scratch.open("rb") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str, *, private: bool = False) -> None:
    with replacing(path, private=private) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def write_json(path: Path, value: object, *, private: bool = False) -> None:
    text = json.dumps(value, indent=1, ensure_ascii=False, allow_nan=False)
    write_atomically(path, text + "\n", private=private)


def open_privately(path: str, flags: int) -> int:
    """An `opener` for `open`. Only its owner can read a file that it creates."""
    return os.open(path, flags, PRIVATE_FILE)


def default_state_folder() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "eeg-edge"


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "eeg-edge"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Convert an OSError within the block into an InputError that names the file."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror or error}. Check the path and its permissions."
        ) from error


def open_regular(path: Path) -> BinaryIO:
    """Open a file for reading. Raises InputError for a pipe or a device, which may never answer or end."""
    if not path.is_file() and not path.is_dir() and path.exists():
        raise InputError(f"{path} is a pipe or a device. Save its content to a file first.")
    return path.open("rb")


def read_at_most(path: Path, max_bytes: int) -> bytes:
    """A file's whole content. Raises OSError if there is more than `max_bytes` of it."""
    content = bytearray()
    with path.open("rb") as file:
        while piece := file.read(1 << 16):
            content += piece
            if len(content) > max_bytes:
                raise OSError(errno.EFBIG, f"it is larger than {max_bytes >> 20} MB")
    return bytes(content)


@contextmanager
def locked(folder: Path, *, wait: bool) -> Iterator[bool]:
    """Lock a folder against other processes. Without `wait`, yields False if another one holds the lock."""
    with _descriptor_of(folder) as descriptor:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_ours = True
        except OSError as error:  # Some network file systems have no locks.
            is_ours = not isinstance(error, BlockingIOError)
        yield is_ours


def sync_folder(folder: Path) -> None:
    """Flush the folder itself. Until then, a power cut can lose a new file's directory entry."""
    with _descriptor_of(folder) as descriptor, suppress(OSError):  # Some file systems cannot sync a folder.
        os.fsync(descriptor)


@contextmanager
def _descriptor_of(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
