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

from edge.labels import read_events
from edge.labels.verdicts import read_review
from edge.recordings import Annotation
from tests.edge.live.helpers import started, wait_for

ROOT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

# A default of `...` stands for any default. A name without brackets need only exist.
NAMES = {
    "firmware_bridge.errors": ["EegEdgeError", "InputError", "DeviceError"],
    "firmware_bridge.stream": [
        "StreamInfo(device, rate_hz, labels, rails_uv=None)",
        "Samples(uv, lost_before=0, acceleration_g=None)",
        "LinkDown(cause)",
        "Notice(name, detail, active=True)",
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
        "rehearse(device, blocks, *, faults=(), seed=0, period_s=0.25)",
    ],
    "edge.recordings": [
        "open_recording(path, options=...)",
        "ReadOptions(rate_hz=None, unit=None, electrodes=None)",
        "Recording.annotations",
        "Recording.warnings",
        "Recording.info",
        "Recording.blocks(self, block_s=60.0)",
        "Annotation(onset_s, duration_s, text)",
        "write_edf(path, info, uv, annotations=(), start_time=None)",
        "spreadsheet_safe(text)",
    ],
    "edge.labels": [
        "find_corpus(path, options=...)",
        "Entry.open(self)",
        "read_events(path)",
        "write_events(path, annotations, *, duration_s, start_time=None, detected=False, confidences=None)",
    ],
    "edge.model": [
        "load_model(folder, *, runtime=None)",
        "load_models(folders=(), *, runtime=None, sensitivity='standard')",
        "Model",
    ],
    "edge.model.layouts": ["Layout(kind='folded', size=1, standardize=False, step=1)"],
    "edge.events": [
        "Event(event, state, priority, t, onset, detail, extra=..., id='', time=None)",
        "Event.to_json(self)",
        *("Priority.LOW", "Priority.MEDIUM", "Priority.HIGH", "State.START", "State.END"),
    ],
    "edge.detection": [
        "Monitor(info, models, settings=None, *, start_t=0.0)",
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
        "scan_recording(recording, models=None, settings=None)",
        "Scan(events, t, scores, duration_s)",
    ],
    "edge.live": [
        "watch(source, on_event=..., *, models=None, settings=None, listeners=(), duration_s=None, "
        "stop=None)",
        "Replay(recording, *, speed=...)",
        "Listener()",
        "Listener.on_stream(self, info, t)",
        "Listener.on_samples(self, samples, step)",
        "Listener.on_event(self, event)",
        "Listener.on_status(self, status)",
        "Listener.close(self)",
        "Status(t, scoring, scores, good_pairs, pairs, measured_rate_hz, lost_samples, snapshot)",
    ],
    "edge.live.lsl": [
        "open_lsl(name_or_type, *, electrodes=None, rate_hz=None, uv_per_count=None, wait=False)"
    ],
    "edge.alerts": [
        "read_journal(state_folder)",
        "JournalEntry(sequence, run, silent, elapsed_s, event, acknowledged_after_s, acknowledged_by)",
    ],
    "train.recipe": [
        "Recipe(task='seizure', architecture=..., seed=0, settings=...)",
        "Recipe.inputs(self)",
    ],
    "train.training": [
        "train_model(data, out, recipe=None, *, read_options=None, credits=(), overwrite=False)"
    ],
    "train.evaluation": [
        "evaluate_model(data, model, *, placement='full', everyone=False, interference=False, "
        "amplifiers=False, read_options=None)"
    ],
    "train.personal.learning": [
        "fine_tune(data, out, parent, *, person=None, tuning=None, seed=0, read_options=None, credits=(), "
        "overwrite=False)"
    ],
    "train.backend": ["keras", "layers"],
    "train.architectures._base": [
        "Architecture.defaults",
        "Architecture.inputs(self, common, settings)",
        "Architecture.build(self, inputs, outputs, settings)",
        "Architecture.optimizer(self, settings, steps_an_epoch)",
        "Architecture.exported(self, network, inputs)",
    ],
    "convert.conversion": [
        "convert_run(run_folder, out, *, data=None, max_auc_drop=0.005, edgetpu=False, calibration_uv=None, "
        "electrodes=None)",
        "narrow_model(folder, out, electrodes, *, edgetpu=False)",
        "ParityError",
    ],
    "convert.keras_file": [
        "convert_keras(file, out, data, *, task='seizure', settings=None, read_options=None, credits=(), "
        "max_auc_drop=0.005, edgetpu=False)"
    ],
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


@pytest.mark.parametrize(
    ("module", "entry"),
    [pytest.param(module, entry, id=entry.partition("(")[0]) for module in NAMES for entry in NAMES[module]],
)
def test_a_name_imports_and_takes_every_call_that_it_took(module, entry):
    name, bracket, rest = entry.partition("(")
    found = reduce(getattr, name.split("."), importlib.import_module(module))
    if not bracket:
        return
    released = ast.parse(f"def released({rest}: pass").body[0].args
    positional, by_keyword = ([each.arg for each in part] for part in (released.args, released.kwonlyargs))
    defaults = dict(zip(reversed(positional), reversed(released.defaults), strict=False))
    defaults |= {key: node for key, node in zip(by_keyword, released.kw_defaults, strict=True) if node}
    signature = inspect.signature(found)
    assert list(signature.bind_partial(*positional).arguments) == positional
    signature.bind(**dict.fromkeys(positional + by_keyword))
    signature.bind(**{key: None for key in positional + by_keyword if key not in defaults})
    for key, node in defaults.items():
        assert ast.literal_eval(node) in (..., signature.parameters[key].default)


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
    """Start a command on a free loopback port, and give a function that asks it for a route."""
    token = "sixteen-characters"
    flags = (*arguments, "--web-address", "127.0.0.1:0")
    with started(command, *flags, environment={"EEG_EDGE_TOKEN": token}) as process:
        url = next(found[0] for line in process.stderr if (found := re.search(r"http://[\d.:]+", line)))
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPCookieProcessor
        )

        def ask(route, *, bearer=True, **values):
            method, path = route.split()
            headers = {
                "Content-Type": "application/json",
                **({"Authorization": f"Bearer {token}"} if bearer else {}),
            }
            body = json.dumps(values).encode() if method == "POST" else None
            with opener.open(urllib.request.Request(url + path, body, headers), timeout=60) as response:
                return response.read().decode()

        assert "<html" in ask(f"GET /?token={token}", bearer=False)
        yield ask


def test_the_live_page_answers_every_route(released, night):
    flags = ("--replay", night, "--speed", 0.2, "--state", released / "new-state")
    with served("edge-run", *flags) as ask:

        def state():
            return json.loads(ask("GET /state"))

        assert "<html" in ask("GET /")
        assert ask("POST /acknowledge", ids=[]) == "{}"
        ask("POST /pause", ids=[])
        assert 500 < state()["alarm"]["paused_for_s"] <= 600
        ask("POST /resume")
        assert state()["alarm"]["paused_for_s"] == 0
        ask("POST /mark")
        wait_for(lambda: "marked_seizure" in [event["event"] for event in state()["events"]])


def test_the_review_answers_every_route_on_the_released_night(released, night):
    seizure = "0dd1410ad18c4100a86f2845b7f24af8"
    with served("edge-review", night.parent, "--state", released / "state") as ask:
        page = ask(f"GET /?night={night.name}")
        revision = re.search(f'data-id="{seizure}".*?data-revision="(.*?)"', page)[1]
        seen = {"night": night.name, "seen_until_s": 1000}
        assert "<svg" in ask(f"GET /traces?night={night.name}&start_s=50&row_uv=200")
        ask("POST /verdict", id=seizure, opinion="false", onset_s=55, end_s=85, revision=revision, **seen)
        ask("POST /seizure", onset_s=20, end_s=40, **seen)
        ask("POST /vouch", no_other_seizure=False, replaces_s=read_review(night).clear_until_s, **seen)
    assert list(read_events(night / "reviewed_events.tsv")) == [
        Annotation(20, 20, "sz"),
        Annotation(55, 30, "bckg"),
        Annotation(86, 23, "suppression"),
    ]
