"""The wearer's background and latest episode in the state folder, so that a restart forgets neither."""

import logging
import os
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from string import digits
from typing import Any, Self

from edge.detection.episode.memory import EpisodeMemory, EpisodeState
from edge.model import Model
from edge.model.folder import WINDOW_FILE
from edge.support.disk_worker import DiskWorker
from edge.support.files import write_json
from edge.support.host import HOST, Host, Instant
from edge.support.settings import read_table
from edge.support.stored import DAMAGE, from_json, read_json

log = logging.getLogger(__name__)

FILE_NAME = "checkpoint.json"
FORMAT_VERSION = 2
_SAVE_EVERY_S = 60.0
_SAVE_EPISODE_EVERY_S = 5.0
_OLDEST_BACKGROUND_S = 30 * 60.0


@dataclass(frozen=True)
class Checkpoint:
    """What one monitor hands to the next. The episode's times count from the moment at which it was taken."""

    background: Mapping[str, Any] | None = None
    episode: EpisodeMemory | None = None

    def after(self, seconds: float) -> Self:
        """The same, with the episode's times counted from that much later."""
        return replace(self, episode=self.episode and self.episode.shifted(-seconds))


@dataclass(frozen=True)
class _Stored:
    checkpoint: Checkpoint
    taken_at: Instant
    unscored_s: float
    """For how long nothing had been scored by then."""


class CheckpointFile:
    """Reads the file once, when it is made, and writes it on a thread of its own.

    A file that cannot be read or written costs only a cold start, so it is logged and never raised.
    `board` is the serial port or the BLE address. Another board's checkpoint is ignored.
    """

    def __init__(
        self, state_folder: Path, models: Sequence[Model], *, board: str = "", host: Host = HOST
    ) -> None:
        self._path, self._board, self._host = state_folder / FILE_NAME, board, host
        self._model_sha256 = next(m.card.files[WINDOW_FILE] for m in models if m.card.task == "seizure")
        self._stored = self._read()
        self._unsaved: tuple[Callable[[], Checkpoint], float] | None = None
        self._saved_at_s = self._scored_at_s = host.elapsed_s()
        if self._stored and self._stored.checkpoint.background:
            self._scored_at_s -= _age_s(self._stored.taken_at, host.instant()) + self._stored.unscored_s
        self._saved_state = EpisodeState.IDLE
        self._warned = False
        self._worker = DiskWorker(
            "Saving the checkpoint", capacity_bytes=0, on_defect=lambda _: None, host=host
        )

    def recall(self) -> Checkpoint:
        """What an earlier run stored, as of now. The background must have been in use within 30 minutes."""
        if self._stored is None:
            return Checkpoint()
        age_s = _age_s(self._stored.taken_at, self._host.instant())
        checkpoint = self._stored.checkpoint.after(age_s)
        is_stale = age_s + self._stored.unscored_s > _OLDEST_BACKGROUND_S
        return replace(checkpoint, background=None) if is_stale else checkpoint

    def on_block(self, take: Callable[[], Checkpoint], state: EpisodeState, *, scoring: bool) -> None:
        """Call on the sample path after each block. It saves when `state` changes, and now and then."""
        now_s = self._host.elapsed_s()
        self._unsaved = take, now_s
        self._scored_at_s = now_s if scoring else self._scored_at_s
        state = EpisodeState.IDLE if state is EpisodeState.WATCHING else state  # It has nothing to keep.
        every_s = _SAVE_EVERY_S if state is EpisodeState.IDLE else _SAVE_EPISODE_EVERY_S
        if (state is not self._saved_state or now_s - self._saved_at_s >= every_s) and self._worker.idle:
            self._saved_at_s, self._saved_state = now_s, state
            self._save()

    def close(self) -> None:
        self._save()
        self._worker.close()

    def _save(self) -> None:
        if self._unsaved is None:
            return
        (take, fed_at_s), self._unsaved = self._unsaved, None
        now = self._host.instant()
        checkpoint = take().after(now.elapsed_s - fed_at_s)
        content = {
            "format_version": FORMAT_VERSION,
            "taken_at": asdict(now),
            "unscored_s": now.elapsed_s - self._scored_at_s,
            "board": self._board,
            "model_sha256": self._model_sha256,
            "background": checkpoint.background,
            "episode": checkpoint.episode and asdict(checkpoint.episode),
        }
        self._worker.submit(lambda: self._write(content), size_bytes=0)

    def _write(self, content: Mapping[str, Any]) -> None:
        try:
            write_json(self._path, content, private=True)
        except OSError as error:
            if not self._warned:
                log.warning(
                    "%s cannot be written (%s), so a restart would forget the wearer's background and any "
                    "seizure. Check the folder's permissions and free space.",
                    self._path,
                    error.strerror,
                )
            self._warned = True

    def _read(self) -> _Stored | None:
        try:
            if not self._path.is_file():
                return None
            content = read_json(self._path)
            if content["format_version"] == 1:
                content = _from_version_1(content)
            if content["format_version"] != FORMAT_VERSION:
                raise ValueError(f"it has format version {content['format_version']!r}")
            if not _may_be_the_same_board(content["board"], self._board):
                return None
            background = content["background"] if content["model_sha256"] == self._model_sha256 else None
            episode = content["episode"] and from_json(EpisodeMemory, content["episode"])
            taken_at = read_table(Instant, content["taken_at"], where="taken_at")
            return _Stored(
                Checkpoint(background and dict(background), episode or None),
                taken_at,
                float(content["unscored_s"]),
            )
        except (OSError, *DAMAGE) as error:
            log.warning("%s cannot be used (%r). The wearer's background is learnt again.", self._path, error)
            return None


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Its episode had one more state, and no `level_uv`, which its background gives."""
    if episode := content["episode"]:
        histories = content["background"]["levels_uv"] if content["background"] else {}
        episode = episode | {
            "state": episode["state"].removesuffix("_score_high"),
            "baseline_trusted": True,
            "level_uv": {pair: statistics.median(levels) for pair, levels in histories.items() if levels},
        }
    return content | {"format_version": 2, "episode": episode}


def _age_s(earlier: Instant, now: Instant) -> float:
    """Where a reboot has left it unknown, the least that it can be, so that a power cut forgets nothing."""
    if (age_s := now.seconds_since(earlier)) is not None:
        return age_s
    # A clock without a time service can only have lost time, unless the service has set it since.
    was_set = now.synchronized and not earlier.synchronized
    return max(now.elapsed_s, 0.0 if was_set else now.unix_s - earlier.unix_s)


def _may_be_the_same_board(earlier: str, present: str) -> bool:
    """A USB dongle that is plugged in again can get the next number, and its old port then disappears."""
    if earlier.casefold() == present.casefold() or os.path.realpath(earlier) == os.path.realpath(present):
        return True
    renumbered = Path(earlier).is_absolute() and earlier.rstrip(digits) == present.rstrip(digits)
    return renumbered and not Path(earlier).exists()
