import functools
from dataclasses import replace

import pytest

from benchmarks.embedded.programs import make
from convert.embed.folder import design_library, write_library
from edge.model import load_model
from tests.convert.embed.material import CYTON, RELEASES, SANITIZED, write_zhu


@pytest.fixture(scope="session")
def shipped():
    return load_model("shipped")


@pytest.fixture(scope="session")
def sentinel():
    """With a second look, and a background that has no slow estimate."""
    return load_model(RELEASES / "0.2.0/model")


@pytest.fixture(scope="session")
def zhu(tmp_path_factory):
    """With Zhu's smoothing, and a second look at every window."""
    model = load_model(write_zhu(tmp_path_factory.mktemp("zhu")))
    return replace(model, card=replace(model.card, thresholds=replace(model.card.thresholds, second_look=0)))


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    @functools.cache
    def write(model, electrodes=CYTON, rate_hz=250, **options):
        folder = tmp_path_factory.mktemp("library")
        write_library(design_library(model, electrodes, rate_hz, **options), folder)
        return folder

    return write


@pytest.fixture(scope="session")
def built(written, program):
    """Writes a library, and builds `detect` with warnings as errors and both sanitizers."""
    program("make"), program("cc")

    def build(*arguments, **options):
        make(folder := written(*arguments, **options), "host", f"CFLAGS={SANITIZED}")
        return folder

    return build


@pytest.fixture(scope="session")
def cortex_m4(program):
    program("make"), program("arm-none-eabi-gcc"), program("qemu-system-arm")
