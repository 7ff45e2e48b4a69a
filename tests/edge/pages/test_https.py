"""HTTPS and its certificate, with the real openssl. Every server listens on loopback."""

import hashlib
import logging
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPSConnection

import pytest

from edge.app.config import check_config
from edge.pages import certificate
from edge.pages.access import Access
from edge.pages.server import PageResponse, PageServer, certificate_for
from edge.support.files import default_state_folder
from firmware_bridge.errors import InputError
from tests.edge.pages.browser import HttpsOnLoopback, fetch

TOKEN = "a-token-of-24-characters"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
ACCESS = HttpsOnLoopback(token=TOKEN, url="https://pi.example")


@pytest.fixture
def stored(program):
    program("openssl")
    return default_state_folder() / "https" / "certificate.pem"


@pytest.fixture
def server(stored, caplog):
    caplog.set_level(logging.INFO)
    with closing(PageServer(lambda request: PageResponse("the EEG"), ACCESS)) as server:
        yield server


@pytest.fixture
def trusting(server):
    """A strict client that has installed the authority."""
    context = ssl.create_default_context(cadata=server.certificate.authority_pem)
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    return context


@pytest.mark.parametrize(
    ("web", "https"),
    [
        ({"address": "0.0.0.0"}, True),
        ({"address": "[::]"}, True),
        ({"address": "pi.example", "url": "http://pi.example"}, True),
        ({"address": "0.0.0.0", "plain_http": True}, False),
        ({"address": "127.0.0.1", "url": "https://pi.example"}, False),
    ],
)
def test_off_loopback_it_is_https_unless_plain_http_is_asked_for(web, https):
    assert check_config({"web": web | {"token": TOKEN}}, None).web.live_access().https is https


def test_the_logged_fingerprint_is_the_served_certificates(server, trusting, caplog):
    with trusting.wrap_socket(
        socket.create_connection(server.server_address), server_hostname="pi.example"
    ) as tls:
        digest = hashlib.sha256(tls.getpeercert(binary_form=True)).digest()
    assert digest.hex(":").upper() in caplog.get_records("setup")[0].message
    assert fetch(server.url, tls=trusting, **BEARER)[:2] == (200, "the EEG")
    assert fetch(server.url, "/certificate.crt", tls=trusting)[1] == server.certificate.authority_pem


def test_the_certificate_is_made_once_keeps_its_key_private_and_meets_apples_rules(stored):
    with ThreadPoolExecutor() as pool:
        assert len({each.fingerprint for each in pool.map(certificate_for, [ACCESS] * 3)}) == 1
    assert [path.stat().st_mode & 0o777 for path in (stored.parent, *stored.parent.iterdir())] == [
        0o700,
        0o600,
    ]
    assert stored.read_text().count("BEGIN PRIVATE KEY") == 1  # The authority's is gone.
    command = ["openssl", "x509", "-in", stored, "-text", "-checkend", str(825 * 86400 - 60)]
    text = subprocess.run(command, capture_output=True, text=True).stdout
    for rule in "SHA256", "Web Server Authentication", "IP Address:127.0.0.1", "CA:FALSE", "will expire":
        assert rule in text


def test_an_expired_certificate_is_replaced_and_a_damaged_key_is_named(stored, monkeypatch):
    real = certificate._openssl
    with monkeypatch.context() as patch:  # Only `x509` can date a certificate back.
        patch.setattr(
            certificate,
            "_openssl",
            lambda command, *rest, **options: real(
                command + " -days -1" * ("-CA" in command), *rest, **options
            ),
        )
        expired = certificate_for(ACCESS)
    assert expired.fingerprint != certificate_for(ACCESS).fingerprint == certificate_for(ACCESS).fingerprint
    stored.write_text(stored.read_text().partition("END PRIVATE KEY-----\n")[2])
    with pytest.raises(InputError, match="is damaged"):
        certificate_for(ACCESS)


def test_without_openssl_nothing_is_served(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="apt install openssl"):
        PageServer(lambda request: None, ACCESS)


def test_an_old_bookmark_gets_the_new_link_and_nothing_else(server):
    status, text, headers = fetch(server.url, f"/?token={TOKEN}", Accept="text/html", **BEARER)
    assert (status, headers["Set-Cookie"], "the EEG" in text) == (400, None, False)
    assert f'href="{server.url}"' in text


def test_no_cookie_that_travels_unencrypted_opens_the_page(server, trusting):
    cookie, *rules = fetch(server.url, f"/?token={TOKEN}", tls=trusting)[2]["Set-Cookie"].split("; ")
    assert "Secure" in rules
    assert fetch(server.url, tls=trusting, Cookie=cookie)[0] == 200
    assert fetch(server.url, tls=trusting, Cookie=Access(token=TOKEN).cookie)[0] == 401


def test_silent_and_slow_clients_neither_block_a_new_one_nor_push_out_one_that_polls(
    server, trusting, monkeypatch
):
    monkeypatch.setattr("edge.pages.server._SILENCE_S", 600)
    with ExitStack() as stack:
        page = stack.enter_context(
            closing(HTTPSConnection(*server.server_address, context=trusting, timeout=60))
        )
        page.connect()
        first = page.sock
        for begun in [b"", b"\x16\x03", b"GET / HT"] * 20:
            stack.enter_context(socket.create_connection(server.server_address)).sendall(begun)
            assert fetch(server.url, tls=trusting, **BEARER)[0] == 200
            page.request("GET", "/", headers=BEARER)
            assert page.getresponse().read() == b"the EEG"
        assert page.sock is first
        server.close()
        with pytest.raises(OSError):  # noqa: PT011, PT012
            page.request("GET", "/", headers=BEARER)
            page.getresponse()
