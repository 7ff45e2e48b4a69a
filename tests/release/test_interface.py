"""Every import, signature, command, flag and route that the manual of a release shows."""

import ast
import importlib
import inspect
import json
import re
import subprocess
import sys
import tomllib
import urllib.request
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import click
import pytest

from tests.edge.live.helpers import started

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

# A default of `...` stands for any default. A name without brackets need only exist.
# A parameter before `/` may be renamed.
NAMES = {
    "firmware_bridge.errors": ["EegEdgeError", "InputError", "DeviceError"],
    "firmware_bridge.stream": [
        "StreamInfo(device, rate_hz, labels)",
        "Samples(uv, lost_before=0)",
        "LinkDown(cause)",
        "Notice",
        "Source.measured_rate_hz",
        "Source.read(self, timeout_s)",
        "Source.close(self)",
    ],
    "firmware_bridge.board": [
        "open_board(*, port=None, ble=None, device=None, electrodes=None, rate_hz=None, uv_per_count=None, "
        "baud=None, wait=False)"
    ],
    "firmware_bridge.discovery": ["list_ports()", "scan_ble(duration_s=5.0)"],
    "firmware_bridge.impedance": ["measure_impedance(port, *, electrodes=None)"],
    "firmware_bridge.emulators": [
        "emulate(device, blocks, *, speed=1.0, faults=(), seed=0, rate_hz=None, labels=None, port=None)",
        "EmulatedBoard.wait(self, timeout_s=None)",
        "parse_fault(text)",
        "layout(device, *, rate_hz=None, labels=None)",
        "rehearse(device, blocks, *, faults=(), seed=0)",
    ],
    "edge.recordings": [
        "open_recording(path, /, options=...)",
        "ReadOptions(rate_hz=None, unit=None, electrodes=None)",
        "Recording.annotations",
        "Recording.warnings",
        "Recording.info",
        "Recording.blocks(self, block_s=60.0)",
        "Annotation(onset_s, duration_s, text)",
        "write_edf(path, /, info, uv, annotations=(), start_time=None)",
        "spreadsheet_safe(text)",
    ],
    "edge.labels": [
        "find_corpus(path, /, options=...)",
        "Entry.open(self)",
        "read_events(path, /)",
        "write_events(path, /, annotations, *, duration_s, start_time=None, detected=False)",
    ],
    "edge.model": [
        "load_model(folder, *, runtime=None)",
        "load_models(folders=(), /, *, runtime=None, sensitivity='standard')",
        "Model",
    ],
    "edge.model.layouts": ["Layout(kind, /, size=1)"],
    "edge.events": [
        "Event.to_json(self)",
        *("Priority", "State"),
    ],
    "edge.detection": [
        "Monitor(info, models, settings=None)",
        *("Monitor.t", "Monitor.scoring"),
        "Monitor.feed(self, samples)",
        "Monitor.wait(self, silent_s, cause=None)",
        "Monitor.summary(self)",
        "Settings(*, prolonged_seizure_s=..., suppression_uv=..., suppression_share=..., "
        "suppression_pairs=..., suppression_s=..., artefact_s=..., attenuation_fall=..., attenuation_s=..., "
        "suppression_within_s=..., ictal_share=..., ictal_hold_s=..., prolonged_suppression_s=..., "
        "slow_activity_s=..., risen_ratio=..., risen_s=..., muscle_uv=..., unjudged_s=..., "
        "longest_unseen_s=..., signal_lost_s=..., signal_lost_urgent_s=..., after_seizure_s=..., "
        "electrode_recovery_s=..., sample_loss_share=..., flat_uv=..., erratic_uv=..., mains_uv=..., "
        "lone_mains_uv=..., plausible_low_uv=..., plausible_high_uv=...)",
        "Step(events, t, scores)",
    ],
    "edge.scan": [
        "scan_recording(recording, /, models=None, settings=None)",
        "Scan(events, t, scores, duration_s)",
    ],
    "edge.live": [
        "watch(source, on_event=..., *, models=None, settings=None, listeners=(), duration_s=None, "
        "stop=None)",
        "Replay(recording, /, *, speed=...)",
        "Listener()",
        "Status",
    ],
    "edge.live.lsl": [
        "open_lsl(name_or_type, /, *, electrodes=None, rate_hz=None, uv_per_count=None, wait=False)"
    ],
    "edge.alerts": [
        "read_journal(state_folder, /)",
        "JournalEntry",
    ],
    "train.recipe": [
        "Recipe(task='seizure', architecture=..., seed=0, settings=...)",
        "Recipe.inputs(self)",
    ],
    "train.training": ["train_model(data, out, recipe=None, *, overwrite=False)"],
    "train.evaluation": [
        "evaluate_model(data, model, *, placement='full', everyone=False, interference=False, "
        "amplifiers=False)"
    ],
    "train.personal.learning": ["fine_tune(data, out, parent, /, *, person=None, seed=0, overwrite=False)"],
    "train.backend": ["keras", "layers"],
    "train.architectures._base": [
        "Architecture.defaults",
        "Architecture.inputs(self, common, settings)",
        "Architecture.build(self, inputs, outputs, settings)",
        "Architecture.optimizer(self, settings, steps_an_epoch)",
        "Architecture.exported(self, network, inputs)",
    ],
    "convert.conversion": [
        "convert_run(run, out, /, *, data=None, edgetpu=False, electrodes=None)",
        "narrow_model(folder, out, electrodes, *, edgetpu=False)",
        "ParityError",
    ],
    "convert.keras_file": ["convert_keras(file, out, data, *, task='seizure', settings=None, edgetpu=False)"],
}

# `--flag=` takes a value, `--flag=a|b` takes at least those, `...` marks what may be repeated,
# and `!` what was required.
READING = "--rate= --unit= --electrodes="
SENSITIVITY = "--sensitivity=low|standard|high"
MONITORING = (
    f"{SENSITIVITY} --lsl= --speaker --program= "
    "--port= --ble= --device=cyton|cyton-daisy|ganglion|muse|text|frames --electrodes= --rate= "
    "--uv-per-count= --baud= --model=... --runtime= --accelerator=cpu|coral --state= --config= "
    "--webhook=... --mqtt= --notify=... --buzzer-pin= --button-pin= --heartbeat= --silent --duration= --json"
)
COMMANDS = {
    "edge-run": f"{MONITORING} --demo --replay= --wait --unit= --speed= --web --no-web --web-address= "
    "--record= --record-cap-gb= --review-port=",
    "edge-doctor": f"{MONITORING} --test-alert --impedance --no-impedance",
    "edge-scan": "FILE... --model=... --out= --report --json --runtime=litert|tflite-runtime --config= "
    f"--jobs= --scheduler= {SENSITIVITY} {READING}",
    "edge-inspect": f"FILE... --json {READING}",
    "edge-review": "DIR --web-address= --state= --config= --beside-monitor",
    "edge-export": "DIR... --diary= --nights= --bids= --participant=... --mains=50|60 --reference= "
    "--keep-dates --overwrite",
    "edge-simulate": "FILE "
    "--device=cyton|cyton-daisy|text|frames|ganglion|ganglion-2|muse|text-ble|frames-ble "
    f"--port= --speed= --fault=... --script= --seed= --loop --json {READING}",
    "edge-bench": "--only=windows|scan|live|run|size... --model=... --runtime= --quick --no-keras --json "
    f"{SENSITIVITY}",
    "edge-train": "DATA --task= --arch= --out= --epochs= --seed= --split=person|file --window= --set=... "
    f"--credit=... --from= --person= --overwrite {READING}",
    "edge-episodes": f"DATA --out= --per-person= --exclude= --seed= {READING}",
    "edge-salience": "RUN --out= --each= --window=... --data= --arch=",
    "edge-evaluate": f"DATA --model= --placement= --everyone --interference --amplifiers --json {READING} "
    f"{SENSITIVITY}",
    "edge-convert": "RUN --out= --data= --max-auc-drop= --edgetpu --pairs= --window= --task= --set=... "
    f"--scaling=linear|asinh|zscore --scale-uv= --limit-uv= --credit=... --channels= {READING}",
    "edge-embed": f"MODEL --electrodes=! --rate=! --out= --config= --no-second-look {SENSITIVITY}",
    "edge-study": "FILE --out= --budget= --data= --jobs= --threads= --scheduler= --time-limit=",
}
MODULE_COMMANDS = {
    "convert.crossvalidation": "DATA --out= --arch=... --set=... --seed= --only-fold=... --tables-only "
    f"--card= --leave-out=... {READING}",
    "convert.personal_study": "DATA --folds= --out= --source= --fewest-seizures= --only-fold=...",
}
EXTRAS = {"train", "tflite-runtime", "mqtt", "apprise", "gpio", "dask", "lsl", "mne"}
ARCHITECTURES = ["spectrogram", "sentinel", "zhu", "zhu-rgb", "zhu-resnet", "vance", "wei-2d", "wei-3d"]
TASKS = ["seizure", "slow-onset", "stage"]


def case(module, entry):
    marks = [pytest.mark.tensorflow] if module == "train.backend" else []
    return pytest.param(module, entry, id=entry.partition("(")[0], marks=marks)


@pytest.mark.parametrize(
    ("module", "entry"),
    [case(module, entry) for module in NAMES for entry in NAMES[module]],
)
def test_a_name_imports_and_takes_every_call_that_it_took(module, entry):
    name, bracket, rest = entry.partition("(")
    found = reduce(getattr, name.split("."), importlib.import_module(module))
    if not bracket:
        return
    released = ast.parse(f"def released({rest}: pass").body[0].args
    unnamed, positional, by_keyword = (
        [each.arg for each in part] for part in (released.posonlyargs, released.args, released.kwonlyargs)
    )
    defaults = dict(zip(reversed(unnamed + positional), reversed(released.defaults), strict=False))
    defaults |= {key: node for key, node in zip(by_keyword, released.kw_defaults, strict=True) if node}
    signature, named = inspect.signature(found), positional + by_keyword
    assert list(signature.bind_partial(*unnamed, *positional).arguments)[len(unnamed) :] == positional
    signature.bind(*unnamed, **dict.fromkeys(named))
    signature.bind(*(set(unnamed) - set(defaults)), **dict.fromkeys(set(named) - set(defaults)))
    for key in defaults.keys() & named:
        assert ast.literal_eval(defaults[key]) in (..., signature.parameters[key].default)


def assert_takes(command, usage):
    options = {flag: each for each in command.params for flag in (*each.opts, *each.secondary_opts)}
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for word in usage.split():
        flag, takes_value, choices = word.removesuffix("...").removesuffix("!").partition("=")
        if not flag.startswith("--"):
            assert arguments.pop(0).nargs == -1 or not word.endswith("...")
            continue
        option = options[flag]
        assert option.is_flag != bool(takes_value), flag
        assert option.multiple or not word.endswith("..."), flag
        for choice in filter(None, choices.split("|")):
            option.type.convert(choice, option, None)
    assert not [each.name for each in arguments if each.required]
    required = {"--out", "--folds", *re.findall(r"(--[\w-]+)=!", usage)}
    assert {each.opts[0] for each in options.values() if each.required and each.opts[0][0] == "-"} <= required


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_takes_every_flag_that_it_took(name):
    module, function = PROJECT["scripts"][name].split(":")
    assert_takes(getattr(importlib.import_module(module), function), COMMANDS[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULE_COMMANDS)
def test_a_module_runs_as_a_command_and_takes_every_flag_that_it_took(name):
    result = subprocess.run([sys.executable, "-m", name, "--help"], cwd=ROOT, capture_output=True, text=True)
    assert (result.returncode, result.stdout[:6]) == (0, "Usage:"), result.stderr
    is_package = hasattr(importlib.import_module(name), "__path__")
    assert_takes(
        importlib.import_module(f"{name}.__main__" if is_package else name).main, MODULE_COMMANDS[name]
    )


def test_the_extras_tasks_and_architectures_keep_their_names():
    from train.recipe import Recipe

    assert set(PROJECT["optional-dependencies"]) >= EXTRAS
    for task in TASKS:
        assert [Recipe(task, name).architecture for name in ARCHITECTURES] == ARCHITECTURES


@contextmanager
def served(command, *arguments):
    """Start a command on a free loopback port, and give a function that GETs a path from it."""
    token = "sixteen-characters"
    flags = (*arguments, "--web-address", "127.0.0.1:0")
    with started(command, *flags, environment={"EEG_EDGE_TOKEN": token}) as process:
        url = next(found[0] for line in process.stderr if (found := re.search(r"http://[\d.:]+", line)))

        def get(path, *, bearer=True):
            opener = urllib.request.build_opener(
                urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor
            )
            headers = {"Authorization": f"Bearer {token}"} if bearer else {}
            with opener.open(urllib.request.Request(url + path, headers=headers), timeout=60) as response:
                return response.read().decode()

        assert "<html" in get(f"/?token={token}", bearer=False)
        yield get


@pytest.mark.slow
def test_the_live_page_takes_its_token_in_a_link_or_a_header(released, night):
    with served("edge-run", "--replay", night, "--speed", 0.2, "--state", released / "new-state") as get:
        assert "events" in json.loads(get("/state"))


@pytest.mark.slow
def test_the_review_keeps_a_released_nights_address(released, night):
    with served("edge-review", night.parent, "--state", released / "state") as get:
        assert "0dd1410ad18c4100a86f2845b7f24af8" in get(f"/?night={night.name}")  # its seizure's id
