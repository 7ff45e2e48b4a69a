"""edge-review: serves the page on which a carer reviews recorded nights."""

import logging
import signal
import threading
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import click

from edge.commands.common import Command
from edge.commands.config import Config, WebConfig, parse_config, read_config_document
from edge.pages.access import Access
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

REVIEW_PORT = 8766


@click.command(cls=Command)
@click.argument("folder", metavar="DIR", required=False, type=click.Path(path_type=Path))
@click.option(
    "--web-address",
    metavar="HOST:PORT",
    help="Where to serve the page. Any address but loopback needs a token in $EEG_EDGE_TOKEN.  "
    f"[default: 127.0.0.1:{REVIEW_PORT}]",
)
@click.option(
    "--state",
    metavar="DIR",
    type=click.Path(path_type=Path),
    help="The state folder, whose journal has the acknowledgements.  [default: the one that edge-run used]",
)
@click.option(
    "--config",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Take DIR and the token from edge-run's configuration file.",
)
@click.option(
    "--beside-monitor",
    is_flag=True,
    help=f"As a service: serve on the live page's host, at port {REVIEW_PORT}, even before the first night.",
)
def main(
    folder: Path | None,
    web_address: str | None,
    state: Path | None,
    config: Path | None,
    beside_monitor: bool,
) -> None:
    """Look at the nights that `edge-run --record DIR` recorded, and say which alerts were real.

    Serves a page until Ctrl-C. Verdicts are saved in each night's folder as you give them.
    """
    settings = _read_own_tables(config)
    if not folder and settings.record.get("folder"):
        folder = Path(str(settings.record["folder"]))
    if not (folder or beside_monitor):
        raise InputError("Which nights? Give the folder of edge-run --record, as in: edge-review ~/nights")
    if beside_monitor and web_address is None:
        access = _access_beside(settings.checked_web())
    else:
        token = None if "token" not in settings.web else str(settings.web["token"])
        access = Access.parse(web_address or "", default_port=REVIEW_PORT, token=token)

    stopped = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    with ExitStack() as stack:
        if access:
            from edge.pages.review import ReviewSite
            from edge.pages.server import PageServer

            site = ReviewSite(folder and folder.resolve(), state=state, may_be_empty=beside_monitor)
            server = stack.enter_context(closing(PageServer(site, access)))
            log.info("The review is at %s (Ctrl-C ends it)", server.url_to_log)
        else:
            log.warning("The live page is off, so the review is too. Set an address in [web].")
        stopped.wait()


def _read_own_tables(path: Path | None) -> Config:
    """`[web]` and `[record]`, unchecked: a slip that edge-run refuses must not lock the nights away."""
    document = read_config_document(path)
    own = parse_config({key: document[key] for key in ("version", "web", "record") if key in document}, path)
    try:
        whole = parse_config(document, path)
        whole.checked_web()
        whole.checked_record()
    except InputError as error:
        log.warning("Warning: edge-run would refuse this configuration. %s", error)
    return own


def _access_beside(web: WebConfig) -> Access | None:
    """Reachable by exactly those who can reach the live page."""
    if not web.served:
        return None
    return replace(Access.parse(web.address, default_port=REVIEW_PORT, token=web.token), port=REVIEW_PORT)
