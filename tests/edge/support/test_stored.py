import json
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path

import pytest

from edge.events import Priority
from edge.support.settings import MAX_DEPTH, Share, read_toml
from edge.support.stored import parse_json, read_stored, write_stored
from edge.support.text import decode
from firmware_bridge.errors import InputError


@dataclass(frozen=True)
class Lead:
    limits: tuple[float, float]
    share: Share | None


@dataclass(frozen=True)
class Sheet:
    evening: date
    began: datetime
    priority: Priority
    leads: Mapping[str, Lead]
    notes: tuple[str, ...] = ()


SHEET = Sheet(
    date(2031, 7, 19),
    datetime(2031, 7, 19, 23, 40, tzinfo=UTC),
    Priority.HIGH,
    {"C3": Lead((-1.0, 1.0), 0.5), "C4": Lead((0.0, 2.0), None)},
    ("Zoë",),
)


@pytest.fixture
def path(tmp_path):
    write_stored(tmp_path / "sheet.json", SHEET, version=2)
    return tmp_path / "sheet.json"


def edit(path, *, without=(), **changes):
    content = json.loads(path.read_bytes()) | changes
    path.write_text(json.dumps({key: value for key, value in content.items() if key not in without}))


def test_what_was_written_is_read_back_by_this_release_and_later_ones(path):
    assert read_stored(path, Sheet, version=2) == read_stored(path, Sheet, version=3) == SHEET


@pytest.mark.parametrize("key", ["version", "format_version"])
def test_a_newer_version_is_refused_under_either_key(path, key):
    edit(path, without={"version"} - {key}, **{key: 3})
    with pytest.raises(InputError, match="newer eeg-edge"):
        read_stored(path, Sheet, version=2)


def test_an_unknown_key_is_ignored_and_an_absent_one_has_its_default_unless_required(path):
    edit(path, without=["notes"], colour="red")
    assert read_stored(path, Sheet, version=2).notes == ()
    with pytest.raises(InputError, match="lacks 'notes'"):
        read_stored(path, Sheet, version=2, required=["notes"])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"without": ["began"]}, "it lacks 'began'"),
        ({"without": ["version"]}, "it lacks 'version'"),
        ({"priority": "loud"}, "priority must be low, medium or high"),
        ({"notes": "one"}, "notes must be a list"),
        ({"leads": {"C3": {"limits": [1], "share": None}}}, "limits must have 2 items"),
        ({"leads": {"C3": {"limits": [0, float("inf")], "share": None}}}, "limits must be a number"),
        ({"leads": {"C3": {"limits": [0, 10**400], "share": None}}}, "must be a number"),
        ({"leads": {"C3": {"limits": [0, 1], "share": 2}}}, "share must be a number above 0"),
    ],
)
def test_damage_is_named_with_its_cure(path, changes, cause):
    edit(path, **changes)
    with pytest.raises(InputError, match=rf"sheet.json is damaged: .*{cause}.*\. Make it again\."):
        read_stored(path, Sheet, version=2, cure="Make it again.")


def test_depth_is_limited():
    def nested(depth):
        return '{"a":' + "[" * (depth - 1) + "]" * (depth - 1) + "}"

    assert parse_json(nested(MAX_DEPTH))
    for depth in (MAX_DEPTH + 1, 100_000):
        with pytest.raises(ValueError, match="nested more than"):
            parse_json(nested(depth))


def test_a_file_that_never_ends_is_refused():
    with pytest.raises(InputError, match="larger than 64 MB"):
        read_stored(Path("/dev/zero"), Sheet, version=2)
    with pytest.raises(InputError, match="larger than 1 MB"):
        read_toml(Path("/dev/zero"), if_unreadable="")


def test_toml_that_is_nested_too_deeply_is_bad_input(tmp_path):
    (tmp_path / "a.toml").write_text("a = " + "[" * 5000)
    with pytest.raises(InputError, match="nested more than"):
        read_toml(tmp_path / "a.toml", if_unreadable="")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("text", ["µV", "°C", "Müller – “José”", "a,b\r\n"])
def test_text_from_windows_is_decoded_however_short(text, encoding):
    assert decode(text.encode(encoding)).text == text
