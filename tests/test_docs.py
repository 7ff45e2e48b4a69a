"""The manual, held to the code."""

import importlib
import re
import shlex
import tomllib
from dataclasses import MISSING, asdict, fields
from pathlib import Path

import pytest

from edge.alerts import alert_fields
from edge.app.config import BoardConfig, Config, MonitorConfig, RecordConfig, WebConfig, read_config
from edge.commands import run
from edge.detection import Settings
from edge.events import EventKind
from train import architectures
from train.personal.tuning import Tuning
from train.recipe import COMMON_SETTINGS
from train.tasks import find_task

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
API = (DOCS / "python.md").read_text()
SCRIPTS = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["scripts"]
SOURCE_FOLDERS = ("benchmarks", "convert", "deploy", "edge", "firmware_bridge", "studies", "train")
SOURCE_SUFFIXES = (".py", ".h", ".ino", ".toml", ".service", ".html", ".js")


def table(page, heading, first_column=""):
    """The cells of each row of the first table under a heading whose header begins with `first_column`."""
    text = (DOCS / page).read_text()
    section = text[re.search(rf"^#+ .*{re.escape(heading)}", text, re.MULTILINE).start() :]
    lines = re.search(rf"^\| {first_column}.*\n(\|.*\n)+", section, re.MULTILINE)[0].splitlines()[2:]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]


def names_in(cell):
    return re.findall(r"`([^`]+)`", cell)


def as_written(default):
    """A default as the tables give it. Empty if there is none."""
    if default in (None, MISSING, "", ()):
        return ""
    return f"{default:g}" if isinstance(default, float) else str(default).lower()


def anchors_of(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.+)$", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def flags_of(command):
    return {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}


def test_the_table_of_events_has_every_kind_with_its_priorities():
    listed = [(name, priorities) for name, priorities, _ in table("reference/events.md", "Events")]
    assert sorted(listed) == sorted((f"`{kind}`", ", ".join(kind.priorities)) for kind in EventKind)


def test_the_table_of_settings_has_every_key_with_its_default():
    tables = {
        "board": fields(BoardConfig),
        "monitor": fields(MonitorConfig),
        "detection": fields(Settings),
        "alerts": alert_fields().values(),
        "web": fields(WebConfig),
        "record": fields(RecordConfig),
    }
    assert tables.keys() == {each.name for each in fields(Config)}
    expected = [(f"{name}.{key.name}", as_written(key.default)) for name in tables for key in tables[name]]
    listed = [(names_in(key)[0], default) for key, default, _ in table("reference/settings.md", "Settings")]
    assert sorted(listed) == sorted(expected)


def test_the_table_of_settings_has_every_flag_of_edge_run_that_has_a_key():
    listed = {flag for key, _, _ in table("reference/settings.md", "Settings") for flag in names_in(key)[1:]}
    without_a_key = {
        "--beside-review",
        "--config",
        "--demo",
        "--duration",
        "--json",
        "--no-web",
        "--replay",
        "--speed",
        "--unit",
    }
    assert listed == flags_of(run.main) - without_a_key


def training_defaults():
    yield "training.md", "Common settings", COMMON_SETTINGS
    yield "personal.md", "Fine-tuning", asdict(Tuning())
    for page, task in (("training.md", "seizure"), ("training.md", "stage"), ("slow-onset.md", "slow-onset")):
        yield page, f"`{task}`", find_task(task).defaults
    for name in architectures.NAMES:
        design = architectures.find_architecture(name)
        yield "architectures.md", f"`{name}`", {**design.defaults, **design.task_defaults.get("seizure", {})}


@pytest.mark.parametrize(("page", "heading", "defaults"), list(training_defaults()))
def test_a_table_of_training_settings_has_every_one_with_its_default(page, heading, defaults):
    listed = {}
    for names, values, _ in table(f"reference/{page}", heading, "`--set`"):
        listed |= zip(names_in(names), values.split(", "), strict=True)
    assert listed.keys() == defaults.keys()
    for name, default in defaults.items():
        # Two networks may share a table, and differ in a default.
        assert as_written(default) in listed[name].split(" or "), name


def test_the_guides_configuration_is_accepted(tmp_path, monkeypatch):
    monkeypatch.setenv("PHONE_URL", "json://localhost")
    file = tmp_path / "bedroom.toml"
    file.write_text(re.search(r"```toml\n(.*?)```", (DOCS / "builder.md").read_text(), re.DOTALL)[1])
    config = read_config(file)
    assert config.alerts.can_wake
    assert config.web.enabled
    assert config.record.folder == tmp_path / "nights" / "anna"


def test_every_command_that_is_shown_takes_its_flags():
    text = "".join(page.read_text() for page in PAGES)
    assert "../shared" not in text
    shown = re.findall(r"^(edge-[a-z]+) (.*)$", text, re.MULTILINE)
    assert {name for name, _ in shown} == SCRIPTS.keys()
    for name, arguments in shown:
        command = importlib.import_module(SCRIPTS[name].removesuffix(":main")).main
        used = {word for word in shlex.split(arguments, comments=True) if word.startswith("--")}
        assert used <= flags_of(command), f"{name} {arguments}"


def marks_of_module(module):
    return [pytest.mark.tensorflow] if module == "train.backend" else []


@pytest.mark.parametrize(
    ("module", "names"),
    [
        pytest.param(module, names, id=module, marks=marks_of_module(module))
        for module, names in re.findall(r"^\| `([\w.]+)` \| (.+) \|$", API, re.MULTILINE)
    ],
)
def test_every_listed_name_exists(module, names):
    assert set(names_in(names)) <= set(dir(importlib.import_module(module)))


def test_the_first_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", API, re.DOTALL)[1], {})
    assert "'event': 'monitoring'" in capsys.readouterr().out


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors_of(linked), f"{target}#{anchor}"


def test_every_source_file_that_the_manual_names_exists():
    text = "".join(page.read_text() for page in PAGES)
    named = set(re.findall(rf"[` ]((?:{'|'.join(SOURCE_FOLDERS)}|tests)/[\w./-]+)", text))
    examples = {path for path in named if "NAME" in path or "tiny_net" in path}
    assert [path for path in named - examples if not (ROOT / path).exists()] == []


def test_every_page_that_the_code_names_exists():
    files = [path for folder in SOURCE_FOLDERS for path in (ROOT / folder).rglob("*")]
    files = [ROOT / "Makefile", *(path for path in files if path.suffix in SOURCE_SUFFIXES)]
    named = {name for path in files for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named
    assert [name for name in named if not (ROOT / name).is_file()] == []


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"docs/[\w/-]+\.md", PAGES[0].read_text()))
    assert {page.relative_to(ROOT).as_posix() for page in PAGES[1:]} == listed
