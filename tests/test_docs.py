import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
API = (ROOT / "docs" / "python.md").read_text()


@pytest.mark.parametrize(("module", "names"), re.findall(r"^\| `([\w.]+)` \| (.+) \|$", API, re.MULTILINE))
def test_every_listed_name_exists(module, names):
    assert set(re.findall(r"`(\w+)`", names)) <= set(dir(importlib.import_module(module)))


def test_the_first_example_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", API, re.DOTALL)[1], {})
    assert "'event': 'monitoring'" in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.+)$", linked.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


def test_the_readme_lists_every_page():
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(
        re.findall(r"docs/[\w-]+\.md", PAGES[0].read_text())
    )
