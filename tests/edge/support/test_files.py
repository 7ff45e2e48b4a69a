import os
import stat

import pytest

from edge.support.files import open_privately, replacing, write_json


@pytest.fixture(autouse=True)
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_private_file_is_never_readable_by_others_even_in_place_of_a_public_one(tmp_path):
    path = tmp_path / "state.json"
    write_json(path, {})
    assert mode_of(path) == 0o644
    with replacing(path, private=True) as scratch:
        scratch.write_text("{}")
        assert mode_of(scratch) == 0o600
    assert mode_of(path) == 0o600


def test_a_log_can_be_opened_privately(tmp_path):
    with open(tmp_path / "log", "ab", opener=open_privately):
        assert mode_of(tmp_path / "log") == 0o600
