"""`edge-review`: serves the nights of a folder, and stores verdicts on them."""

import logging
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path

from edge.alerts import JournalEntry, read_journal
from edge.labels.verdicts import REVIEWED_EVENTS, VERDICTS, Opinion, read_review
from edge.nights.review import add_seizure, confirm_no_other_seizure, set_verdict
from edge.pages.markup import note, page
from edge.pages.views.cases import traces
from edge.pages.views.night import night_page
from edge.pages.web.server import PageRequest, PageResponse
from edge.recordings.night.manifest import find_nights
from edge.recordings.night.recording import NightRecording
from edge.recordings.night.times import evening_of
from edge.support.state import default_state_folder
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

_NOT_RECORDING = "The monitor does not record. Set a folder under [record] in its configuration."


class ReviewSite:
    def __init__(self, folder: Path | None, *, state: Path | None = None, may_be_empty: bool = False) -> None:
        """`folder` is None if the monitor records nothing."""
        self._folder, self._state = folder, state
        self._lock = threading.Lock()
        self._opened: dict[Path, tuple[object, NightRecording]] = {}
        if not may_be_empty:
            self._nights()

    def __call__(self, request: PageRequest) -> PageResponse | None:
        # Serve one request at a time, so that verdicts cannot overwrite each other and memory stays bounded.
        with self._lock:
            match request.route:
                case "GET /" if not (self._folder and find_nights(self._folder)):
                    return PageResponse(self._empty_page())
                case "GET /":
                    return PageResponse(self._page(self._open(request)))
                case "GET /traces":
                    start_s, row_uv = request.number("start_s"), request.number("row_uv")
                    return PageResponse(str(traces(self._open(request), start_s, row_uv=row_uv)))
                case "POST /verdict":
                    opinion = _opinion(request)
                    extent = _extent(request) if opinion else (0.0, 0.0)
                    set_verdict(self._open(request), str(request.values.get("id")), opinion, *extent)
                case "POST /seizure":
                    add_seizure(self._open(request), *_extent(request))
                case "POST /vouch":
                    confirm_no_other_seizure(
                        self._open(request), confirmed=request.values.get("no_other_seizure") is True
                    )
                case _:
                    return None
            return PageResponse.json({})

    def _nights(self) -> list[Path]:
        if self._folder is None:
            raise InputError(_NOT_RECORDING)
        if nights := find_nights(self._folder):
            return nights
        raise InputError(f"{self._folder} holds no recorded night. Give the folder of edge-run --record.")

    def _empty_page(self) -> str:
        text = (
            _NOT_RECORDING if self._folder is None else "A night appears here once the monitor has had EEG."
        )
        return page("No night is recorded yet", note(text), script="review.js")

    def _open(self, request: PageRequest) -> NightRecording:
        """Open the night that the request names, or else the latest."""
        nights = self._nights()
        name = request.values.get("night", nights[-1].name)
        path = next((night for night in nights if night.name == name), None)
        if path is None:
            raise InputError("There is no such night. The size cap may have deleted it.")
        return self._read(path)

    def _read(self, path: Path) -> NightRecording:
        """Return the cached recording, unless the size of one of its files has changed."""
        recorded = (file for file in path.glob("[!.]*") if file.name not in (VERDICTS, REVIEWED_EVENTS))
        sizes = {file: file.stat().st_size for file in recorded}
        if path not in self._opened or self._opened[path][0] != sizes:
            self._opened[path] = sizes, NightRecording(path)
        return self._opened[path][1]

    def _page(self, night: NightRecording) -> str:
        nights = self._nights()
        index = nights.index(night.path)
        earlier = list(self._same_night(night, reversed(nights[:index])))
        parts = [*reversed(earlier), night, *self._same_night(night, nights[index + 1 :])]
        self._opened = {part.path: self._opened[part.path] for part in parts}
        return night_page(night, read_review(night.path), self._journal(night), nights=nights, parts=parts)

    def _same_night(self, night: NightRecording, neighbours: Iterable[Path]) -> Iterator[NightRecording]:
        for path in neighbours:
            try:
                other = self._read(path)
            except InputError as error:
                log.warning("%s", error)
                continue
            if evening_of(other.times.after(0)) != evening_of(night.times.after(0)):
                return
            yield other

    def _journal(self, night: NightRecording) -> dict[str, JournalEntry]:
        state = self._state or Path(night.manifest.state_folder or default_state_folder())
        try:
            return {entry.event.id: entry for entry in read_journal(state)}
        except (InputError, OSError) as error:
            log.warning("Acknowledgements are not shown: %s", error)
            return {}


def _opinion(request: PageRequest) -> Opinion | None:
    given = request.values.get("opinion")
    if given not in ("", *Opinion):
        raise InputError("A verdict is real, false or unsure.")
    return Opinion(given) if given else None


def _extent(request: PageRequest) -> tuple[float, float]:
    try:
        return request.number("onset_s"), request.number("end_s")
    except InputError as error:
        raise InputError("Give the second at which it starts, and the one at which it ends.") from error
