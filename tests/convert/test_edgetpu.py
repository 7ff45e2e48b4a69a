"""No real compiler runs here: a script stands in for it, printing logs of its form."""

import os
import sys

import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema

from convert import edgetpu
from convert.edgetpu import check_graph, prepare_for_edgetpu
from convert.graphs.flatbuffer import pack
from convert.graphs.quantize import to_tflite
from edge.model import load_models
from firmware_bridge.errors import EegEdgeError
from train.recipe import Recipe


def made(kind, **fields):
    value = getattr(schema, f"{kind}T")()
    vars(value).update(fields)
    return value


def graph(name, *, shape=(1, 8, 50, 6), version=1, dilations=None):
    """A file of one operator."""
    tensors = [made("Tensor", shape=shape, type=schema.TensorType.INT8)] * 2
    operator = made("Operator", inputs=[0], outputs=[1])
    if dilations:
        operator.builtinOptionsType = schema.BuiltinOptions.Conv2DOptions
        operator.builtinOptions = made(
            "Conv2DOptions", dilationHFactor=dilations[0], dilationWFactor=dilations[1]
        )
    code = made("OperatorCode", builtinCode=getattr(schema.BuiltinOperator, name), version=version)
    subgraph = made("SubGraph", tensors=tensors, operators=[operator])
    return pack(made("Model", operatorCodes=[code], subgraphs=[subgraph], buffers=[made("Buffer")]))


def test_the_shipped_graphs_are_within_the_limits():
    for model in load_models():
        assert check_graph(model.graphs["window.tflite"]) == []


@pytest.mark.parametrize("architecture", ["spectrogram", "sentinel", "zhu"])
def test_the_architectures_meant_for_coral_convert_to_within_the_limits(architecture):
    recipe = Recipe(architecture=architecture)
    inputs = recipe.inputs()
    forward = recipe.architecture_spec.exported(
        recipe.architecture_spec.build(inputs, 1, recipe.settings), inputs
    )
    calibration = np.random.default_rng(0).normal(size=(4, *inputs.shape)).astype(np.float32)
    assert check_graph(to_tflite(forward, inputs.shape, calibration)) == []


FORBIDDEN = {
    "not supported": graph("ELU"),
    "version 3": graph("QUANTIZE", version=3),
    "last three sizes": graph("RELU", shape=[8, 1, 50, 6]),
    "unequal dilations": graph("CONV_2D", dilations=(1, 2)),
}


def test_equal_dilations_pass():
    assert check_graph(graph("CONV_2D", dilations=(2, 2))) == []


@pytest.mark.parametrize("problem", FORBIDDEN)
def test_each_limit_is_named(problem):
    (found,) = check_graph(FORBIDDEN[problem])
    assert problem in found


@pytest.fixture
def window(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.fspath(tmp_path))
    path = tmp_path / "model" / "window.tflite"
    path.parent.mkdir()
    path.write_bytes(graph("RELU"))
    return path


@pytest.fixture
def compiler(tmp_path):
    def install(log, then="shutil.copy(source, f'{folder}/window_edgetpu.tflite')"):
        script = tmp_path / "edgetpu_compiler"
        head = f"#!{sys.executable}\nimport shutil, sys, time\n*_, folder, source = sys.argv\n"
        script.write_text(f"{head}print({log!r})\n{then}")
        script.chmod(0o755)

    return install


TABLE = "Operator     Count    Status\n\nCONV_2D      5        Mapped to Edge TPU\nMEAN         1        {}\n"
TOTALS = "Number of operations that will run on Edge TPU: {}\nNumber of operations that will run on CPU: {}\n"


def test_without_the_compiler_it_only_checks_and_says_so(window, caplog):
    caplog.set_level("INFO", "convert")
    assert prepare_for_edgetpu(window) == {"compiled": None, "on_tpu": None, "on_cpu": None, "notes": []}
    assert "Not compiled" in caplog.text
    window.write_bytes(graph("ELU"))
    with pytest.raises(EegEdgeError, match=r"ELU \(operator 0\) is not supported"):
        prepare_for_edgetpu(window)


@pytest.mark.parametrize(
    ("log", "counts", "notes"),
    [
        (TABLE.format("Mapped to Edge TPU"), (6, 0), []),
        (TOTALS.format(5, 1) + TABLE.format("Not supported"), (5, 1), ["1 MEAN on the CPU: Not supported"]),
    ],
)
def test_the_log_says_how_much_was_mapped(window, compiler, log, counts, notes):
    compiler(log)
    report = prepare_for_edgetpu(window)
    assert ((report["on_tpu"], report["on_cpu"]), report["notes"]) == (counts, notes)
    assert report["compiled"] == "window_edgetpu.tflite"
    assert window.with_name(report["compiled"]).read_bytes() == window.read_bytes()


@pytest.mark.parametrize(
    ("behaviour", "message"),
    [
        (["Model compiled successfully.\n" + TOTALS.format(0, 6)], "mapped nothing"),
        (["Model compiled successfully."], "does not say what it mapped"),
        (["ERROR: Didn't find op\nCompilation failed!", "sys.exit(1)"], "status 1.*Didn't find op"),
        (["Internal compiler error. Aborting!", ""], "Internal compiler error"),
    ],
)
def test_a_compile_that_is_no_use_fails_and_leaves_no_file(window, compiler, behaviour, message):
    compiler(*behaviour)
    with pytest.raises(EegEdgeError, match=message):
        prepare_for_edgetpu(window)
    assert list(window.parent.iterdir()) == [window]


def test_a_compiler_that_hangs_is_stopped(window, compiler, monkeypatch):
    monkeypatch.setattr(edgetpu, "COMPILER_TIMEOUT_S", 0.2)
    compiler("", "time.sleep(300)")
    with pytest.raises(EegEdgeError, match="no result"):
        prepare_for_edgetpu(window)
