"""The wearer's background in the state folder, so that a restart does not begin with a cold start."""

import json
import logging
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from edge.model import Model
from edge.model.folder import WINDOW_FILE
from edge.support.disk_worker import DiskWorker
from edge.support.files import write_json

log = logging.getLogger(__name__)

FILE_NAME = "background.json"
FORMAT_VERSION = 1
_SAVE_EVERY_S = 60.0
_LONGEST_AGE_S = 30 * 60.0
_LARGEST_FILE_BYTES = 4_000_000

BackgroundState = Mapping[str, Any]


class BackgroundFile:
    """Reads the file once, when it is made, and writes it on a thread of its own.

    A file that cannot be read or written costs only a cold start, so it is logged and never raised.
    `now_s` is the time of day in seconds, since an age must be comparable across restarts.
    """

    def __init__(
        self, state_folder: Path, models: Sequence[Model], now_s: Callable[[], float] = time.time
    ) -> None:
        self._path, self._now_s = state_folder / FILE_NAME, now_s
        self._model_sha256 = next(m.card.files[WINDOW_FILE] for m in models if m.card.task == "seizure")
        self._stored = self._read()
        self._unsaved: tuple[Callable[[], BackgroundState], float] | None = None
        self._saved_at_s: float | None = None
        self._warned = False
        self._worker = DiskWorker("Saving the background", capacity_bytes=0, on_defect=lambda _: None)

    def recent(self) -> BackgroundState | None:
        """What an earlier run stored, if it had this model and was scoring within the last 30 minutes."""
        if self._stored is None:
            return None
        state, scored_at_s = self._stored
        return state if 0 <= self._now_s() - scored_at_s <= _LONGEST_AGE_S else None

    def on_scored(self, get_state: Callable[[], BackgroundState]) -> None:
        """Call on the sample path whenever signal has been scored. About once a minute, it saves."""
        now_s = self._now_s()
        self._unsaved = get_state, now_s
        if self._saved_at_s is None:
            self._saved_at_s = now_s
        elif abs(now_s - self._saved_at_s) >= _SAVE_EVERY_S:  # The clock can be set back.
            self._saved_at_s = now_s
            self._save(only_if_idle=True)

    def close(self) -> None:
        self._save(only_if_idle=False)
        self._worker.close()

    def _save(self, *, only_if_idle: bool) -> None:
        if self._unsaved is None or (only_if_idle and not self._worker.idle):
            return
        (get_state, scored_at_s), self._unsaved = self._unsaved, None
        content = {
            "format_version": FORMAT_VERSION,
            "scored_at_s": scored_at_s,
            "model_sha256": self._model_sha256,
            "background": get_state(),
        }
        self._worker.submit(lambda: self._write(content), size_bytes=0)

    def _write(self, content: Mapping[str, Any]) -> None:
        try:
            write_json(self._path, content)
        except OSError as error:
            if not self._warned:
                log.warning(
                    "%s cannot be written (%s), so a restart will have to learn the wearer's background "
                    "again. Check the folder's permissions and free space.",
                    self._path,
                    error.strerror,
                )
            self._warned = True

    def _read(self) -> tuple[BackgroundState, float] | None:
        try:
            if not self._path.is_file():
                return None
            with self._path.open("rb") as file:
                content = json.loads(file.read(_LARGEST_FILE_BYTES))
            if content["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format version {content['format_version']!r}")
            stored = dict(content["background"]), float(content["scored_at_s"])
            return stored if content["model_sha256"] == self._model_sha256 else None
        except (OSError, ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
            log.warning("%s cannot be used (%r). The wearer's background is learnt again.", self._path, error)
            return None
