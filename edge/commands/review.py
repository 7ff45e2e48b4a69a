"""edge-review: serves the page on which a carer reviews recorded nights."""

import logging
import signal
import threading
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import click

from edge.app.config import REVIEW_PORT, read_config
from edge.commands.common import Command
from edge.commands.flags import config_file, config_flags
from edge.pages.access import Access
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)


@click.command(cls=Command)
@click.argument("folder", metavar="DIR", required=False, type=click.Path(path_type=Path))
@click.option(
    "--web-address",
    metavar="HOST:PORT",
    help="Where to serve the page. Off loopback it uses HTTPS, and needs a token in $EEG_EDGE_TOKEN.  "
    f"[default: 127.0.0.1:{REVIEW_PORT}]",
)
@click.option(
    "--state",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="The state folder, whose journal has the acknowledgements.  [default: the one that edge-run used]",
)
@config_flags("web.plain_http")
@config_file("Take DIR, the port and the token from edge-run's configuration file.")
@click.option(
    "--beside-monitor",
    is_flag=True,
    help="As a service: serve on the live page's host, even before the first night.",
)
def main(
    folder: Path | None,
    web_address: str | None,
    state: Path | None,
    config_path: Path | None,
    beside_monitor: bool,
    flags: Mapping[str, object],
) -> None:
    """Look at the nights that `edge-run --record DIR` recorded, and say which alerts were real.

    Serves a page until Ctrl-C. Verdicts are saved in each night's folder as you give them.
    """
    config = read_config(config_path, flags, only=["web", "record"])
    web, folder = config.web, folder or config.record.folder
    if not (folder or beside_monitor):
        raise InputError("Which nights? Give the folder of edge-run --record, as in: edge-review ~/nights")
    port, access = web.review_port or REVIEW_PORT, None
    if web_address is not None or not beside_monitor:
        access = Access.parse(
            web_address or "", default_port=port, token=web.token, plain_http=web.plain_http
        )
    elif web.served:  # The review is then open to exactly those who can reach the live page.
        access = replace(
            Access.parse(web.address, default_port=port, token=web.token, plain_http=web.plain_http),
            port=port,
        )

    stopped = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    with ExitStack() as stack:
        if access:
            from edge.pages.review import ReviewSite  # --help does not wait for SciPy
            from edge.pages.server import PageServer

            site = ReviewSite(folder and folder.resolve(), state=state, may_be_empty=beside_monitor)
            server = stack.enter_context(closing(PageServer(site, access)))
            log.info("The review is at %s (Ctrl-C ends it)", server.url_to_log)
        else:
            log.warning("The live page is off, so the review is too. Set an address in [web].")
        stopped.wait()
