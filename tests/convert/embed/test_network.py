"""The C network against TFLite's reference kernels, bit for bit."""

import itertools
import subprocess
from pathlib import Path

import numpy as np
import pytest
from ai_edge_litert.interpreter import Interpreter, OpResolverType

from benchmarks.embedded.programs import QEMU
from convert.embed.network import quantized_multiplier
from convert.graphs.flatbuffer import operator_name, unpack
from edge.model.folder import WINDOW_FILE
from edge.synthetic import SyntheticEeg, script
from tests.convert.embed.material import CYTON, SANITIZED

FOUR = ("F7", "P7", "F8", "P8")
PAPERS = tuple("Fp1 F7 T7 P7 O1 Fp2 F8 T8 P8 O2 Fz Cz Pz".split())
CASES = {"shipped": (CYTON, 8), "sentinel": (FOUR, 2), "zhu": (PAPERS, 10)}
CORTEX_M4 = "-mthumb -mcpu=cortex-m4 -mfloat-abi=hard -O2 --specs=nano.specs -nostartfiles".split()


def frames_for(model, rows):
    """(rows, frames, samples): synthetic EEG, then noise over all counts, then both extremes."""
    inputs = model.card.inputs
    each_s = 24 if inputs.spectrogram else 9
    phases = script(("background", each_s), ("seizure", each_s))
    uv = SyntheticEeg(phases, electrodes=PAPERS, rate_hz=200).read()
    pairs_uv = np.diff(uv, axis=0)[None, :rows].astype(np.float32)
    eeg = model.window.input_quantization.quantize(inputs.prepare(pairs_uv)[0])
    noise = np.random.default_rng(0).integers(-128, 128, (rows, 30, eeg.shape[2]), np.int8)
    return np.concatenate([eeg, noise, np.full_like(noise, 127), np.full_like(noise, -128)], axis=1)


def reference(model, frames):
    """For each window: the features at which the lanes are pooled, and then the logit.

    Where pairs are pooled, each window takes a pair fewer than the last, in turn.
    """
    content, length = model.graphs[WINDOW_FILE], model.input_shape[2]
    graph = (unpacked := unpack(content)).subgraphs[0]
    pooling = ("REDUCE_MAX", "CONCATENATION")
    pools = [each.outputs[0] for each in graph.operators if operator_name(unpacked, each) in pooling]
    wanted, interpreters = [(pools or graph.outputs)[-1], graph.outputs[0]], []
    for rows in range(len(frames), 0, -1) if pools else [len(frames)]:
        interpreter = Interpreter(
            model_content=content,
            experimental_op_resolver_type=OpResolverType.BUILTIN_REF,
            experimental_preserve_all_tensors=True,
        )
        interpreter.resize_tensor_input(graph.inputs[0], (1, rows, *model.input_shape[2:]))
        interpreter.allocate_tensors()
        interpreters.append((rows, interpreter))
    for end, (rows, interpreter) in zip(range(length, frames.shape[1] + 1), itertools.cycle(interpreters)):
        interpreter.set_tensor(graph.inputs[0], frames[None, :rows, end - length : end])
        interpreter.invoke()
        yield np.concatenate([interpreter.get_tensor(index).ravel() for index in wanted])


@pytest.fixture(scope="module", params=CASES)
def case(request, written):
    model, (electrodes, rows) = request.getfixturevalue(request.param), CASES[request.param]
    frames = frames_for(model, rows)
    expected = np.array(list(reference(model, frames)))
    assert len(np.unique(expected[:, -1])) > 20
    return written(model, electrodes), frames.swapaxes(0, 1).tobytes(), expected


def compile_network(compiler, library, out, *flags):
    sources = [Path(__file__).with_name("network.c"), "src/eeg_network.c", "src/eeg_constants.c"]
    subprocess.run([compiler, "-std=c99", "-Isrc", *flags, *sources, "-o", out], cwd=library, check=True)


def test_the_portable_path_equals_the_reference_kernels(case, program, tmp_path):
    library, counts, expected = case
    compile_network(program("cc"), library, tmp_path / "network", *SANITIZED.split())
    output = subprocess.run([tmp_path / "network"], input=counts, stdout=subprocess.PIPE, check=True).stdout
    np.testing.assert_array_equal(np.frombuffer(output, np.int8), expected.ravel())


def test_the_simd_path_equals_them_on_a_cortex_m4(case, cortex_m4, tmp_path):
    library, counts, expected = case
    board = ("-DON_BOARD", "-Iextras/mps2", "-Textras/mps2/memory.ld", "extras/mps2/board.c")
    compile_network("arm-none-eabi-gcc", library, tmp_path / "network.elf", *CORTEX_M4, *board)
    assert b"smlad" in subprocess.check_output(["arm-none-eabi-objdump", "-d", tmp_path / "network.elf"])
    (tmp_path / "eeg.f32").write_bytes(counts)
    subprocess.run([*QEMU, "-serial", "file:out", "-kernel", "network.elf"], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "out", np.int8), expected.ravel())


def test_a_multiplier_is_rounded_as_tflite_rounds_it():
    assert quantized_multiplier(0.375) == (3 << 29, -1)
    assert quantized_multiplier(1 - 2**-40) == (1 << 30, 1)
    assert quantized_multiplier(2**-40) == (0, 0)
