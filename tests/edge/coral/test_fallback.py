"""The real runtime and child process, with a stand-in for libedgetpu and no TPU."""

import json
import os
import re
import shutil
import signal
import subprocess
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import flatbuffers
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from click.testing import CliRunner

from convert.conversion import narrow_model
from edge.commands.doctor import main as doctor
from edge.detection import Monitor
from edge.model import coral, load_model
from edge.model.coral import COMPILED_FILE, AcceleratedModels, check_coral
from edge.model.folder import SHIPPED, sha256
from edge.synthetic import CYTON_ELECTRODES, SyntheticEeg, script
from tests.edge.live.helpers import QUIET, emulated


@pytest.fixture(scope="module")
def library_folder(program, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lib")
    source = Path(__file__).with_name("stand_in.c")
    subprocess.run([program("gcc"), "-shared", "-fPIC", "-o", folder / "libedgetpu.so.1", source], check=True)
    return folder


@pytest.fixture(scope="module")
def for_a_cyton(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cyton")
    narrow_model("shipped", folder, CYTON_ELECTRODES)
    return folder


@pytest.fixture
def model(library_folder, for_a_cyton, tmp_path, monkeypatch):
    monkeypatch.setenv("LD_LIBRARY_PATH", str(library_folder), prepend=":")
    model = load_model(shutil.copytree(for_a_cyton, tmp_path / "model"))
    return with_compiled(model, model.graphs["window.tflite"])


def with_compiled(model, content):
    (model.folder / COMPILED_FILE).write_bytes(content)
    return replace(
        model, card=replace(model.card, files={**model.card.files, COMPILED_FILE: sha256(content)})
    )


@pytest.mark.parametrize(("fault", "cause"), [(signal.SIGABRT, "aborted"), (signal.SIGSTOP, "no answer")])
def test_an_abort_or_a_hang_in_the_night_loses_no_window(model, monkeypatch, fault, cause):
    monkeypatch.setattr(coral, "INVOKE_TIMEOUT_S", 60)
    eeg, failures = SyntheticEeg(script(("background", 14), ("seizure", 10))), []
    with closing(AcceleratedModels([model], failures.append)) as accelerated:
        pid = accelerated.process.pid
        on_cpu, on_tpu = Monitor(eeg.info, [model]), Monitor(eeg.info, accelerated.models)
        for second, block in enumerate(eeg.blocks(1.0)):
            if second == 18:
                assert on_tpu.scoring
                assert failures == []
                os.kill(pid, fault)
                monkeypatch.setattr(coral, "INVOKE_TIMEOUT_S", 0.2 if fault == signal.SIGSTOP else 60)
            wanted, got = (monitor.feed(block).scores.get("seizure", []) for monitor in (on_cpu, on_tpu))
            np.testing.assert_allclose(got, wanted, atol=0.05)
    (detail,) = failures
    assert cause in detail
    assert not Path(f"/proc/{pid}").exists()


@pytest.mark.parametrize(
    ("electrodes", "idle"), [(CYTON_ELECTRODES, False), (("F7", "P7", "F8", "P8"), True)]
)
def test_monitoring_says_when_the_pairs_do_not_fill_the_slots_and_the_tpu_is_idle(model, electrodes, idle):
    invoked = []
    on_tpu = model.with_window_graph(lambda counts: invoked.append(1) or model.window(counts))
    eeg = SyntheticEeg(script(("background", 12)), electrodes=electrodes)
    on_cpu, detail = (
        next(
            e.detail
            for e in Monitor(eeg.info, [each]).feed(next(eeg.blocks(12))).events
            if e.event == "monitoring"
        )
        for each in (model, on_tpu)
    )
    assert "Coral" not in on_cpu
    assert (not invoked, "the Coral is idle" in detail) == (idle, idle)
    assert ("--electrodes F7,P7,F8,P8 --edgetpu" in detail) == idle


def test_the_doctor_says_when_a_boards_pairs_leave_the_tpu_idle(model, tmp_path, monkeypatch):
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/no-bus")
    whole = load_model(shutil.copytree(SHIPPED / "seizure", tmp_path / "whole"))
    card = with_compiled(whole, whole.graphs["window.tflite"]).card
    (whole.folder / "card.json").write_text(json.dumps(card.to_json()))
    with emulated(QUIET) as board:
        options = ("--port", board.options["port"], "--model", whole.folder, "--accelerator", "coral")
        result = CliRunner().invoke(doctor, ["--json", *map(str, options)], catch_exceptions=False)
    checks = {check["name"]: check for check in json.loads(result.stdout)["checks"]}
    assert (checks["coral"]["verdict"], checks["scoring"]["verdict"]) == ("ok", "warning")
    assert "only while 18 pairs are usable" in checks["coral slots"]["detail"]
    advised = re.search(r"--electrodes (\S+) --edgetpu", checks["scoring"]["detail"])[1]
    assert sorted(advised.split(",")) == sorted(CYTON_ELECTRODES)


def test_a_working_tpu_passes_the_doctors_check(model):
    assert check_coral(model) is None


@pytest.mark.parametrize(
    ("fault", "cause"), [("absent", "No Edge TPU answers"), ("segfault", "SIGSEGV"), ("hang", "no answer")]
)
def test_a_delegate_that_fails_at_the_start_leaves_the_cpu_model(model, monkeypatch, capfd, fault, cause):
    monkeypatch.setenv("STAND_IN", fault)
    monkeypatch.setattr(coral, "START_TIMEOUT_S", 1 if fault == "hang" else 120)
    failures = []
    assert AcceleratedModels([model], failures.append).models == (model,)
    assert cause in failures[0]
    assert "Traceback" not in capfd.readouterr().err


def test_a_library_that_does_not_load_is_named(model, tmp_path, monkeypatch):
    (tmp_path / "libedgetpu.so.1").write_text("no library")
    monkeypatch.setenv("LD_LIBRARY_PATH", str(tmp_path), prepend=":")
    assert "libedgetpu.so.1 cannot be loaded" in check_coral(model)


def test_a_tpu_that_disagrees_with_the_cpu_is_not_used(model):
    changed = schema.ModelT.InitFromPackedBuf(model.graphs["window.tflite"], 0)
    graph = changed.subgraphs[0]
    output = model.window.output_quantization
    for tensor in graph.tensors:  # the output, and the tensors that it is only reshaped from
        if tensor.quantization and np.array_equal(tensor.quantization.scale, [np.float32(output.scale)]):
            tensor.quantization.zeroPoint = [output.zero_point + (20 if output.zero_point < 0 else -20)]
    builder = flatbuffers.Builder()
    builder.Finish(changed.Pack(builder), b"TFL3")
    assert "counts from the CPU's" in check_coral(with_compiled(model, bytes(builder.Output())))


def test_a_compiled_file_that_is_missing_changed_or_no_graph_is_named(model):
    assert "edge-convert --edgetpu" in check_coral(load_model(model.folder))
    assert "does not load" in check_coral(with_compiled(model, b"no graph"))
    assert "SHA-256" in check_coral(model)
