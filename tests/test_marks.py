"""The marks that conftest.py derives."""

import importlib

import pytest

from tests.conftest import PATHS_OF_MARK, TESTS


def test_a_quick_test_cannot_import_tensorflow():
    with pytest.raises(pytest.fail.Exception, match="Mark it `tensorflow`"):
        importlib.import_module("train.backend")


def test_every_marked_path_exists():
    assert [name for names in PATHS_OF_MARK.values() for name in names if not (TESTS / name).exists()] == []
