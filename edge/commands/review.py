"""edge-review: serves the page on which a carer reviews recorded nights."""

import logging
import signal
import threading
from contextlib import closing
from pathlib import Path

import click

from edge.commands.common import Command
from edge.commands.config import read_config
from firmware_bridge.errors import InputError

log = logging.getLogger(__name__)

REVIEW_PORT = 8766


@click.command(cls=Command)
@click.argument("folder", metavar="DIR", required=False, type=click.Path(path_type=Path))
@click.option(
    "--web-address",
    metavar="HOST:PORT",
    default=f"127.0.0.1:{REVIEW_PORT}",
    show_default=True,
    help="Where to serve the page. Any address but loopback needs a token in $EEG_EDGE_TOKEN.",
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
def main(folder: Path | None, web_address: str, state: Path | None, config: Path | None) -> None:
    """Look at the nights that `edge-run --record DIR` recorded, and say which alerts were real.

    Serves a page until Ctrl-C. Verdicts are saved in each night's folder as you give them.
    """
    from edge.pages.web.access import Access
    from edge.pages.web.review import ReviewSite
    from edge.pages.web.server import PageServer

    settings = read_config(config)
    folder = folder or settings.checked_record().folder
    if not folder:
        raise InputError("Which nights? Give the folder of edge-run --record, as in: edge-review ~/nights")
    access = Access.parse(web_address, default_port=REVIEW_PORT, token=settings.checked_web().token)
    site = ReviewSite(folder.resolve(), state=state)
    stopped = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopped.set())
    with closing(PageServer(site, access)) as server:
        log.info("The review is at %s (Ctrl-C ends it)", server.url_to_log)
        stopped.wait()
