import pytest

from tests.edge.pages.browser import chromium, open_tab
from tests.edge.pages.live_monitor import live_monitor


@pytest.fixture(scope="module")
def browser(program):
    with chromium(program) as browser:
        yield browser


@pytest.fixture
def tab(browser):
    with open_tab(browser) as tab:
        yield tab


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv("EEG_EDGE_TOKEN", raising=False)


@pytest.fixture
def live(request, tmp_path):
    """Parametrize it with the options of `live_monitor`."""
    with live_monitor(tmp_path, **getattr(request, "param", {})) as player:
        yield player
