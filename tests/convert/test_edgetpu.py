"""No real compiler runs here: a script stands in for it, printing logs of its form."""

import os
import sys

import flatbuffers
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema

from convert import edgetpu
from convert.edgetpu import check_graph, prepare_for_edgetpu
from convert.graphs.quantize import to_tflite
from edge.model import load_models
from firmware_bridge.errors import EegEdgeError, InputError
from train.recipe import Recipe

SHAPE = [1, 8, 50, 6]


def made(kind, **fields):
    value = getattr(schema, f"{kind}T")()
    vars(value).update(fields)
    return value


def graph(name, *constants, shape=SHAPE, output=None, type_="INT8", version=1, options=None, **more):
    """A file of one operator. `options` is their kind and their fields."""
    tensors = [
        made("Tensor", shape=shape, type=getattr(schema.TensorType, type_), shapeSignature=more.get("open"))
    ]
    buffers = [made("Buffer")]
    for constant in constants:
        scales = more.get("scales", 1)
        tensors.append(
            made(
                "Tensor",
                shape=list(constant.shape),
                type=getattr(schema.TensorType, constant.dtype.name.upper()),
                buffer=len(buffers),
                quantization=made("QuantizationParameters", scale=[1.0] * scales, zeroPoint=[0] * scales),
            )
        )
        buffers.append(made("Buffer", data=np.frombuffer(constant.tobytes(), np.uint8)))
    operator = made("Operator", inputs=list(range(len(tensors))), outputs=[len(tensors)])
    tensors.append(made("Tensor", shape=output or shape, type=schema.TensorType.INT8))
    if options:
        operator.builtinOptionsType = getattr(schema.BuiltinOptions, options[0])
        operator.builtinOptions = made(options[0], **options[1])
    model = made(
        "Model",
        operatorCodes=[
            made("OperatorCode", builtinCode=getattr(schema.BuiltinOperator, name), version=version)
        ],
        subgraphs=[made("SubGraph", tensors=tensors, operators=[operator])],
        buffers=buffers,
    )
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())


def ints(*values):
    return np.array(values, np.int32)


WEIGHTS = np.ones((4, 1, 5, 6), np.int8)
VECTOR = {"shape": [1, 6]}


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


ALLOWED = {
    "equal dilations": graph(
        "CONV_2D", WEIGHTS, options=("Conv2DOptions", {"dilationWFactor": 2, "dilationHFactor": 2})
    ),
    "mean over time": graph("MEAN", ints(2)),
    "mean over 8 channels": graph("MEAN", ints(-1), shape=[1, 4, 8]),
    "dense": graph("FULLY_CONNECTED", WEIGHTS, version=4, **VECTOR),
    "padded time": graph("PAD", ints([0, 0], [0, 0], [2, 2], [0, 0])),
}
FORBIDDEN = {
    "not supported": graph("ELU"),
    "version 3": graph("QUANTIZE", version=3),
    "float32": graph("RELU", type_="FLOAT32"),
    "dynamic shape": graph("RELU", open=[-1, 8, 50, 6]),
    "last three sizes": graph("RELU", shape=[8, 1, 50, 6]),
    "unequal dilations": graph("CONV_2D", WEIGHTS, options=("Conv2DOptions", {"dilationWFactor": 2})),
    "fused activation": graph("MAX_POOL_2D", options=("Pool2DOptions", {"fusedActivationFunction": 1})),
    "along the batch": graph("MEAN", ints(0)),
    "works along": graph("PAD", ints([0, 1], [0, 0], [0, 0], [0, 0])),
    "not a multiple of 4": graph("MEAN", ints(-1)),
    "per-channel": graph("FULLY_CONNECTED", WEIGHTS, scales=4, **VECTOR),
    "not one vector": graph("FULLY_CONNECTED", WEIGHTS),
    "at most 16000": graph("SOFTMAX", shape=[1, 16_001]),
    "stride other than 1": graph("STRIDED_SLICE", ints(0, 0), ints(1, 6), ints(1, 2), **VECTOR),
    "not all zeros": graph("CONCATENATION", WEIGHTS, options=("ConcatenationOptions", {})),
    "more than one slope": graph("PRELU", WEIGHTS),
}


@pytest.mark.parametrize("case", ALLOWED)
def test_what_is_within_the_limits_passes(case):
    assert check_graph(ALLOWED[case]) == []


@pytest.mark.parametrize("problem", FORBIDDEN)
def test_each_limit_is_named(problem):
    (finding,) = check_graph(FORBIDDEN[problem])
    assert finding.fatal
    assert problem in finding.problem


@pytest.mark.parametrize(
    "content", [b"", b"no graph at all", graph("RELU")[:60]], ids=["empty", "text", "cut"]
)
def test_a_damaged_file_is_refused(content):
    with pytest.raises(InputError, match="not a complete TFLite graph"):
        check_graph(content)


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


def test_without_the_compiler_it_only_checks_and_says_so(window):
    window.write_bytes(graph("TRANSPOSE", ints(0, 2, 1, 3)))
    report = prepare_for_edgetpu(window)
    assert (report.compiled, report.on_tpu) == (None, None)
    assert "Not compiled" in report.describe()
    assert "TRANSPOSE (operator 0) often stays on the CPU" in report.describe()
    window.write_bytes(graph("ELU"))
    with pytest.raises(EegEdgeError, match=r"ELU \(operator 0\) is not supported"):
        prepare_for_edgetpu(window)


@pytest.mark.parametrize(
    ("log", "counts", "notes"),
    [
        (TABLE.format("Mapped to Edge TPU"), (6, 0), ()),
        (TOTALS.format(5, 1) + TABLE.format("Not supported"), (5, 1), ("1 MEAN on the CPU: Not supported",)),
    ],
)
def test_the_log_says_how_much_was_mapped(window, compiler, log, counts, notes):
    compiler(log)
    report = prepare_for_edgetpu(window)
    assert ((report.on_tpu, report.on_cpu), report.notes) == (counts, notes)
    assert report.compiled == window.with_name("window_edgetpu.tflite")
    assert report.compiled.read_bytes() == window.read_bytes()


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
