import shutil
from pathlib import Path

import pytest


@pytest.fixture
def released(tmp_path):
    """A private copy of the files that release 0.1.0 wrote."""
    return shutil.copytree(Path(__file__).parent / "fixtures" / "0.1.0", tmp_path / "released")


@pytest.fixture
def night(released):
    return released / "nights" / "anna" / "0001_2026-12-25_0741"
