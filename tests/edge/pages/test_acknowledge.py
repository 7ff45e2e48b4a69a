"""A notification's link and button, through the real ntfy server."""

import re
import socket
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from edge.alerts import open_alerts
from edge.app.assembler import open_recorders_and_page
from edge.app.config import check_config
from edge.app.startup import RunRequest, Startup
from edge.events import OpenConditions
from edge.pages.access import Access
from edge.pages.live import PhoneLinks
from firmware_bridge.errors import InputError
from tests.edge.alerts.helpers import end, eventually, free_port, settings_of, start
from tests.edge.alerts.phone_servers import ntfy_server, press, request

pytestmark = pytest.mark.filterwarnings("ignore:'imghdr' is deprecated:DeprecationWarning")

TOKEN = "the-pages-own-secret"


@pytest.fixture(scope="module")
def ntfy(program):
    with ntfy_server(program) as server:
        yield server


@pytest.fixture
def topic(ntfy):
    return ntfy.new_topic()


@pytest.fixture
def site():
    return f"http://127.0.0.1:{free_port()}"


@pytest.fixture
def monitor(tmp_path, topic, site):
    @contextmanager
    def run(web=None, **table):
        report, web = OpenConditions(), web or {"url": site}
        with ExitStack() as stack:
            alerts = open_alerts(settings_of(notify=topic.url, **table), tmp_path, report)
            stack.enter_context(closing(alerts))
            web |= {"address": urlsplit(site).netloc, "token": TOKEN}
            startup = Startup(RunRequest(), check_config({"web": web}, None), models=(), source=None)
            for listener in open_recorders_and_page(startup, tmp_path, report, alerts, playback=None):
                stack.enter_context(closing(listener))
            yield alerts

    return run


def unanswered(alerts):
    return sorted(alarm.event.event for alarm in alerts.alarm_state().alarms if not alarm.acknowledged)


def test_the_button_answers_its_own_alarm_and_no_later_one(monitor, topic, site):
    with monitor() as alerts:
        alerts.on_event(start())
        message = topic.wait_for("Seizure")
        assert (f"{site}/" in message["message"], message["actions"][0]["label"]) == (True, "Acknowledge")
        assert TOKEN not in str(message)
        alerts.on_event(start("prolonged_seizure"))
        status, _, headers = press(message, Origin="http://127.0.0.1:1")  # As from ntfy's web app.
        assert (status, headers["Access-Control-Allow-Origin"]) == (200, "*")
        assert unanswered(alerts) == ["prolonged_seizure"]
        for event in end(), start():
            alerts.on_event(event)
        assert "already" in press(message)[1]
        assert unanswered(alerts) == ["prolonged_seizure", "seizure"]
        assert "actions" not in topic.wait_for("Seizure ended")


def test_the_newest_alarm_of_an_episode_names_and_answers_the_earlier_ones(monitor, topic):
    with monitor() as alerts:
        for event in start("signal_lost"), start(), end(), start("suppression", "medium"):
            alerts.on_event(event)
        alerts.on_event(start("prolonged_suppression"))
        message = topic.wait_for("Prolonged suppression")
        assert "Also: suppression, seizure (now over)." in message["message"]
        press(message)
        assert unanswered(alerts) == ["signal_lost"]


def test_a_repeats_button_answers_all_that_it_names(monitor, topic):
    with monitor(repeat_s=1) as alerts:
        for event in start(), end(), start("prolonged_suppression"):
            alerts.on_event(event)
        message = topic.wait_for("Prolonged suppression, not acknowledged")
        assert "Also: seizure (now over)." in message["message"]
        press(message)
        assert unanswered(alerts) == []


def test_the_second_persons_button_answers_too_and_both_are_told(monitor, topic, ntfy):
    second = ntfy.new_topic()
    with monitor(escalate=second.url, escalate_after_s=1) as alerts:
        alerts.on_event(start())
        call = eventually(second.messages)[0]
        assert call["priority"] == 5
        press(call)
        assert unanswered(alerts) == []
        for each in topic, second:
            told = each.wait_for("Acknowledged")
            assert (told["priority"], "second phone" in told["message"]) == (2, True)


def test_the_buttons_token_opens_nothing_else(monitor, topic, site):
    with monitor() as alerts:
        alerts.on_event(start())
        url = topic.wait_for("Seizure")["actions"][0]["url"]
        alerts.on_event(other := start("signal_lost"))
        token = url.rpartition("/")[2]
        as_the_pages = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        for path in "/pause", "/acknowledge", "/mark", "/standby":
            assert request(site + path, **as_the_pages)[0] == 401
        for address in url, f"{site}/state", f"{site}/?token={token}":
            assert request(address, "GET", **as_the_pages)[0] == 401
        elsewhere = PhoneLinks(Access(token="another-monitors-token", url=site), 0, alerts)
        text = elsewhere.acknowledge_url([other.id], "phone").rpartition("/")[2]
        for wrong in text, f"{text.partition('.')[0]}.{token.partition('.')[2]}", token[:-1], "", ".", "%ff":
            assert request(f"{site}/acknowledge/{wrong}")[0] == 403
        assert unanswered(alerts) == ["seizure", "signal_lost"]


def test_after_a_restart_the_old_button_works_and_the_new_message_has_one(monitor, topic):
    with monitor() as alerts:
        alerts.on_event(start())
        old = topic.wait_for("Seizure")
    with monitor() as alerts:
        assert topic.wait_for("LATE")["actions"][0]["url"] == old["actions"][0]["url"]
        press(old)
        assert unanswered(alerts) == []


def test_a_page_on_loopback_is_not_offered(monitor, topic):
    with monitor(web={"enabled": True}) as alerts:
        alerts.on_event(start())
        assert not {"click", "actions"} & topic.wait_for("Seizure").keys()


@pytest.mark.parametrize(
    ("host", "url", "link"),
    [
        ("192.0.2.7", None, "https://192.0.2.7:80/"),
        ("2001:db8::7", None, "https://[2001:db8::7]:80/"),
        ("0.0.0.0", "https://pi.example/", "https://pi.example/"),
    ],
)
def test_the_link_is_the_pages_address(host, url, link):
    assert PhoneLinks(Access(host, 0, TOKEN, url), 80, None).page_url() == link


@pytest.mark.parametrize("plain_http", [False, True])
def test_no_button_calls_a_page_whose_certificate_the_app_would_refuse(plain_http):
    links = PhoneLinks(Access("192.0.2.7", 0, TOKEN, plain_http=plain_http), 80, None)
    assert bool(links.acknowledge_url(["id"], "phone")) is plain_http


def test_a_page_on_every_address_is_linked_by_one_that_is_not_loopback():
    host = urlsplit(PhoneLinks(Access("0.0.0.0", 0, TOKEN), 80, None).page_url()).hostname
    addresses = Path("/proc/net/fib_trie")
    own = re.findall(r"([\d.]+)\n.*host LOCAL", addresses.read_text()) if addresses.exists() else []
    expected = [each for each in own if not each.startswith("127.")]
    assert host in (expected or [f"{socket.gethostname().split('.')[0].lower()}.local"])


@pytest.mark.parametrize(
    "url", ["pi", "ftp://pi", "http://", "http://pi/eeg", "http://pi?token=1", "http://a,b"]
)
def test_a_url_that_would_not_work_is_refused(url):
    with pytest.raises(InputError, match="url is not valid"):
        Access(token=TOKEN, url=url)


def test_a_url_needs_a_token():
    with pytest.raises(InputError, match="needs a token"):
        Access(url="https://pi.example")
