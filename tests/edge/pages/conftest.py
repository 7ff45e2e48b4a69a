import pytest

from tests.edge.pages.browser import PHONE, chromium, open_tab
from tests.edge.pages.live_monitor import live_monitor
from tests.edge.pages.phone import Phone, opened


@pytest.fixture(scope="module")
def browser(program):
    with chromium(program) as browser:
        yield browser


@pytest.fixture
def tab(browser):
    with open_tab(browser) as tab:
        yield tab


@pytest.fixture(scope="module", params=["chromium", "firefox", "webkit"])
def new_tab(request, program):
    with opened(request.param, program) as new_tab:
        yield new_tab


@pytest.fixture
def phone(new_tab):
    """In each of the three browsers. A module uses either this or `browser`."""
    with new_tab(PHONE) as tab:
        yield Phone(tab)


@pytest.fixture(autouse=True)
def _no_token(monkeypatch):
    monkeypatch.delenv("EEG_EDGE_TOKEN", raising=False)


@pytest.fixture
def live(request, tmp_path):
    """Parametrize it with the options of `live_monitor`."""
    with live_monitor(tmp_path, **getattr(request, "param", {})) as player:
        yield player
