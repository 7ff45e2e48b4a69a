import socket
import uuid
from contextlib import closing
from dataclasses import replace

import pytest

from edge.app.assembler import systemd_watchdog
from tests.edge.alerts.helpers import STATUS, start


@pytest.fixture(params=["path", "abstract"])
def systemd(request, tmp_path, monkeypatch):
    """The socket on which systemd would listen."""
    monkeypatch.chdir(tmp_path)
    name = "notify" if request.param == "path" else f"@{uuid.uuid4().hex}"
    monkeypatch.setenv("NOTIFY_SOCKET", name)
    monkeypatch.setenv("WATCHDOG_USEC", "1")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listening:
        listening.bind(name.replace("@", "\0"))
        listening.setblocking(False)
        yield listening


def test_only_the_loops_status_notifies_the_watchdog_with_or_without_signal(systemd):
    with closing(systemd_watchdog()) as watchdog:
        watchdog.on_event(start())
        with pytest.raises(BlockingIOError):
            systemd.recv(100)
        watchdog.on_status(STATUS)
        assert systemd.recv(100) == b"READY=1\nWATCHDOG=1\nSTATUS=Scoring 7 of 8 pairs"
        watchdog.on_status(replace(STATUS, scoring=False))
        assert systemd.recv(100) == b"READY=1\nWATCHDOG=1\nSTATUS=NOT scoring"


def test_a_socket_that_nobody_reads_does_not_hold_up_the_loop(systemd):
    with closing(systemd_watchdog()) as watchdog:
        for _ in range(2000):
            watchdog.on_status(STATUS)
    assert systemd.recv(100).startswith(b"READY=1")
