"""`edge-review`: serves the nights of a folder, and stores verdicts on them."""

import logging
import threading
from pathlib import Path

from edge.alerts import JournalEntry, read_journal
from edge.commands.common import default_state_folder
from edge.nights.judging import add_seizure, judge, vouch
from edge.nights.manifest import find_nights
from edge.nights.recording import NightRecording
from edge.nights.verdicts import REVIEWED_EVENTS, VERDICTS, Opinion, read_review
from edge.pages.views.cases import traces
from edge.pages.views.night import night_page
from edge.pages.web.server import Request, Response
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)


class ReviewSite:
    def __init__(self, folder: Path, *, state: Path | None = None) -> None:
        self._folder, self._state = folder, state
        self._lock = threading.Lock()
        self._opened: tuple[object, NightRecording] | None = None
        self._nights()

    def __call__(self, request: Request) -> Response | None:
        # One at a time: two verdicts must not overwrite each other, and a night's scores take memory.
        with self._lock:
            match request.route:
                case "GET /":
                    night = self._open(request)
                    review, journal = read_review(night.path), self._journal(night)
                    return Response(night_page(night, review, journal, self._nights()))
                case "GET /traces":
                    return Response(str(traces(self._open(request), request.number("start_s"))))
                case "POST /verdict":
                    opinion = _opinion(request)
                    extent = _extent(request) if opinion else (0.0, 0.0)
                    judge(self._open(request), str(request.values.get("id")), opinion, *extent)
                case "POST /seizure":
                    add_seizure(self._open(request), *_extent(request))
                case "POST /vouch":
                    vouch(
                        self._open(request), no_other_seizure=request.values.get("no_other_seizure") is True
                    )
                case _:
                    return None
            return Response.json({})

    def _nights(self) -> list[Path]:
        if nights := find_nights(self._folder):
            return nights
        raise InputError(f"{self._folder} holds no recorded night. Give the folder of edge-run --record.")

    def _open(self, request: Request) -> NightRecording:
        """The night that is named, or the latest. It is read again only once it has grown."""
        nights = self._nights()
        name = request.values.get("night", nights[-1].name)
        path = next((night for night in nights if night.name == name), None)
        if path is None:
            raise InputError("There is no such night. The size cap may have deleted it.")
        recorded = (file for file in path.glob("[!.]*") if file.name not in (VERDICTS, REVIEWED_EVENTS))
        sizes = {file: file.stat().st_size for file in recorded}
        if self._opened is None or self._opened[0] != sizes:
            self._opened = sizes, NightRecording(path)
        return self._opened[1]

    def _journal(self, night: NightRecording) -> dict[str, JournalEntry]:
        state = self._state or Path(night.manifest.state_folder or default_state_folder())
        try:
            return {entry.event.id: entry for entry in read_journal(state)}
        except (InputError, OSError) as error:
            log.warning("Acknowledgements are not shown: %s", error)
            return {}


def _opinion(request: Request) -> Opinion | None:
    given = request.values.get("opinion")
    if given not in ("", *Opinion):
        raise InputError("A verdict is real, false or unsure.")
    return Opinion(given) if given else None


def _extent(request: Request) -> tuple[float, float]:
    try:
        return request.number("onset_s"), request.number("end_s")
    except InputError as error:
        raise InputError("Give the second at which it starts, and the one at which it ends.") from error
