"""Checks that the files of every release share."""

import json
from dataclasses import asdict

import numpy as np
import pytest

from train.training.run import load_run


def assert_includes(found, stored):
    """Later versions may add keys at any depth, but must keep each stored value."""
    if isinstance(stored, dict):
        for key, value in stored.items():
            assert_includes(found[key], value)
    elif isinstance(stored, list):
        for found_item, stored_item in zip(found, stored, strict=True):
            assert_includes(found_item, stored_item)
    else:
        assert found == (pytest.approx(stored, rel=1e-9) if isinstance(stored, float) else stored)


def assert_run_opens_whole(folder):
    run = load_run(folder)
    stored = json.loads((folder / "run.json").read_text())
    del stored["format_version"]
    found = asdict(run.recipe) | {
        "inputs": run.inputs.to_json(),
        "split": asdict(run.split),
        "data": str(run.data),
        "more_data": [*map(str, run.more_data)],
        "read_options": asdict(run.read_options),
        **{key: getattr(run, key) for key in ("finished", "provenance", "history", "figures")},
    }
    assert_includes(found, stored)
    network = run.network()
    assert network.count_params() == stored["figures"]["parameters"]
    with np.load(folder / "weights.npz") as arrays:
        for weights, key in zip(network.get_weights(), arrays, strict=True):
            np.testing.assert_array_equal(weights, arrays[key])
