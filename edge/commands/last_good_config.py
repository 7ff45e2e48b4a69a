"""A copy of the last configuration that edge-run started with, for when the file stops working."""

import hashlib
import json
import logging
import os
from pathlib import Path
from typing import Any

from edge.support.files import replacing

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class LastGoodConfig:
    """Each configuration file has its own copy, so that one wearer never gets another's outputs."""

    def __init__(self, config_path: Path, state_folder: Path) -> None:
        self._config_path = config_path.absolute()
        digest = hashlib.sha256(os.fsencode(self._config_path)).hexdigest()[:12]
        self._path = state_folder / f"last-good-config-{digest}.json"

    def read(self) -> dict[str, Any] | None:
        """The file's tables as they were, or None if there is no usable copy."""
        try:
            content = json.loads(self._path.read_bytes())
            return dict(content["document"]) if content["format_version"] == FORMAT_VERSION else None
        except (OSError, ValueError, TypeError, KeyError):
            return None

    def save(self, document: dict[str, Any]) -> None:
        """`${NAME}` is kept as written. A failure is logged, and costs only the copy."""
        if document == self.read():
            return
        content = {"format_version": FORMAT_VERSION, "file": str(self._config_path), "document": document}
        try:
            with replacing(self._path) as scratch:
                scratch.touch(mode=0o600)  # The file may hold tokens.
                scratch.write_text(json.dumps(content, indent=1, default=str) + "\n")
        except OSError as error:
            log.warning("No copy of the configuration can be kept in %s: %s.", self._path, error.strerror)
