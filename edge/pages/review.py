"""`edge-review`: serves the nights of a folder, and stores verdicts on them."""

import logging
import threading
from datetime import datetime
from http import HTTPStatus
from pathlib import Path

from edge.alerts import JournalEntry, read_journal
from edge.labels.verdicts import Opinion
from edge.nights.diary import CachedDiary
from edge.nights.night import Night, NightFolders, Part, find_parts, list_nights, read_night, read_part
from edge.nights.review import StaleReviewError, confirm_no_other_seizure, restore_seizure, set_verdict
from edge.nights.witnessed import add_across_restarts, add_at
from edge.pages.cards import beside_background, traces
from edge.pages.diary import diary_page, night_link
from edge.pages.markup import note, page
from edge.pages.night import night_page
from edge.pages.server import PageRequest, PageResponse
from edge.support.files import default_state_folder
from edge.support.host import HOST, Host
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

_MOST_DAYS = 36_500
_NOT_RECORDING = "The monitor does not record. Set a folder under [record] in its configuration."
_NO_SUCH_NIGHT = "There is no such night. Its folder may have been moved."


class ReviewSite:
    """A request's `night` is the name of a recording's folder. `GET /` without it gives the diary."""

    def __init__(
        self, folder: Path | None, *, state: Path | None = None, may_be_empty: bool = False, host: Host = HOST
    ) -> None:
        """`folder` is None if the monitor records nothing."""
        self._folder, self._state, self._host = folder, state, host
        self._lock = threading.Lock()
        self._diary = CachedDiary(folder) if folder else None
        if not may_be_empty:
            self._paths()

    def __call__(self, request: PageRequest) -> PageResponse | None:
        # Serve one request at a time, so that memory stays bounded.
        with self._lock:
            try:
                return self._answer(request)
            except StaleReviewError as error:
                return PageResponse.failure(HTTPStatus.CONFLICT, str(error))

    def _answer(self, request: PageRequest) -> PageResponse | None:
        match request.route:
            case "GET /" if not (self._folder and find_parts(self._folder)):
                return PageResponse(self._empty_page())
            case "GET /" if "night" not in request.values:
                return PageResponse(self._diary_page(request))
            case "GET /":
                night, nights = self._night(request)
                drawn = request.values.get("traces") != "no"
                return PageResponse(night_page(night, self._journal(night), nights=nights, drawn=drawn))
            case "GET /traces":
                start_s, row_uv = request.number("start_s"), request.number("row_uv")
                return PageResponse(str(traces(self._part(request), start_s, row_uv=row_uv)))
            case "GET /comparison":
                night, _ = self._night(request)
                case = next((each for each in night.cases if each.id == request.values.get("id")), None)
                if case is None or not case.part.recording.info.labels:
                    raise InputError("This night has no such event. Reload the page.")
                return PageResponse(str(beside_background(night, case)))
            case "POST /verdict":
                opinion = _opinion(request)
                set_verdict(
                    self._part(request).recording,
                    request.text("id"),
                    opinion,
                    *(_extent(request) if opinion else (0.0, 0.0)),
                    revision=request.text("revision"),
                    seen_until_s=request.number("seen_until_s"),
                )
            case "POST /seizure":
                part, (night, _) = self._part(request), self._night(request)
                part = next((each for each in night.parts if each.path == part.path), part)
                return PageResponse.json({"id": add_across_restarts(night, part, *_extent(request))})
            case "POST /witnessed" if self._folder:
                onset, duration_s = _local_time(request.text("onset")), request.number("duration_s")
                path, case_id = add_at(self._folder, onset, duration_s, now=self._host.now())
                return PageResponse.json({"link": night_link(path.name, case_id)})
            case "POST /restore":
                recording, opinion = self._part(request).recording, _opinion(request) or Opinion.REAL
                restore_seizure(recording, request.text("id"), opinion, *_extent(request))
            case "POST /vouch":
                confirm_no_other_seizure(
                    self._part(request).recording,
                    confirmed=request.values.get("no_other_seizure") is True,
                    seen_until_s=request.number("seen_until_s"),
                    replaces_s=request.number("replaces_s"),
                )
            case _:
                return None
        return PageResponse.json({})

    def _paths(self) -> list[Path]:
        if self._folder is None:
            raise InputError(_NOT_RECORDING)
        if paths := find_parts(self._folder):
            return paths
        raise InputError(f"{self._folder} holds no recorded night. Give the folder of edge-run --record.")

    def _empty_page(self) -> str:
        text = _NOT_RECORDING if self._folder is None else "A night appears here once the monitor has run."
        return page("No night is recorded yet", note(text), script="review.js")

    def _diary_page(self, request: PageRequest) -> str:
        assert self._folder
        assert self._diary
        days = request.number("days") if "days" in request.values else None
        if days is not None and not 1 <= days <= _MOST_DAYS:
            raise InputError(f"days must be from 1 to {_MOST_DAYS}.")
        nights = self._diary.read()
        if not nights:  # Somebody has just moved the last.
            return self._empty_page()
        return diary_page(
            nights,
            folder_name=self._folder.name,
            today=self._host.now().date(),
            days=None if days is None else int(days),
        )

    def _path(self, request: PageRequest) -> Path:
        if path := next((each for each in self._paths() if each.name == request.text("night")), None):
            return path
        raise InputError(_NO_SUCH_NIGHT)

    def _part(self, request: PageRequest) -> Part:
        return read_part(self._path(request))

    def _night(self, request: PageRequest) -> tuple[Night, list[NightFolders]]:
        """The whole night that the named recording is a part of, and every night."""
        path = self._path(request)
        assert self._folder
        nights = list_nights(self._folder)
        if folders := next((each for each in nights if path in each.paths), None):
            return read_night(folders), nights
        raise InputError(_NO_SUCH_NIGHT)

    def _journal(self, night: Night) -> dict[str, JournalEntry]:
        recorded = (part.recording.manifest.state_folder for part in night.parts)
        entries: dict[str, JournalEntry] = {}
        for state in {self._state or Path(each or default_state_folder()) for each in recorded}:
            try:
                entries |= {entry.event.id: entry for entry in read_journal(state)}
            except (InputError, OSError) as error:
                log.warning("Acknowledgements are not shown: %s", error)
        return entries


def _opinion(request: PageRequest) -> Opinion | None:
    given = request.values.get("opinion")
    if given not in ("", *Opinion):
        raise InputError("A verdict is real, false or unsure.")
    return Opinion(given) if given else None


def _local_time(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError as error:
        raise InputError("Give the date and the time at which it began.") from error


def _extent(request: PageRequest) -> tuple[float, float]:
    try:
        return request.number("onset_s"), request.number("end_s")
    except InputError as error:
        raise InputError("Give the second at which it starts, and the one at which it ends.") from error
