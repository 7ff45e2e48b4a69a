"""edge-export: recorded nights as a diary and as a BIDS data set."""

import signal
from pathlib import Path

import click

from edge.commands.common import Command
from edge.support.text import markdown_table
from firmware_bridge.errors import InputError

_PATH = click.Path(path_type=Path)


@click.command(cls=Command)
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=_PATH)
@click.option("--diary", type=_PATH, metavar="FILE.csv", help="Write the diary, a row an episode.")
@click.option("--nights", type=_PATH, metavar="FILE.csv", help="Write the hours and counts, a row a night.")
@click.option("--bids", type=_PATH, metavar="OUT", help="Write the EEG and its labels, or add them to OUT.")
@click.option(
    "--participant",
    "participants",
    multiple=True,
    metavar="LABEL",
    help="The study's code for a participant; one for each, in order.  [default: 01, 02, ...]",
)
@click.option("--mains", type=click.Choice(["50", "60"]), help="The mains frequency in Hz, for BIDS.")
@click.option("--reference", metavar="TEXT", help="Where the reference electrode was, for BIDS.")
@click.option("--keep-dates", is_flag=True, help="Write real dates, which can identify a person.")
@click.option("--overwrite", is_flag=True, help="Replace the tables, and these participants in OUT.")
def main(
    *,
    folders: tuple[Path, ...],
    diary: Path | None,
    nights: Path | None,
    bids: Path | None,
    participants: tuple[str, ...],
    mains: str | None,
    reference: str | None,
    keep_dates: bool,
    overwrite: bool,
) -> None:
    """Export the nights that `edge-run --record DIR` recorded, with the verdicts from edge-review.

    Each DIR holds one participant's nights, or a folder for each participant. The output has no name, host
    or real date, so keep the printed table of who is who. The nights themselves are only read.
    """
    if not (diary or nights or bids):
        raise InputError("Say what to write: --diary FILE.csv, --nights FILE.csv or --bids OUT.")
    if (mains or reference) and not bids:
        raise InputError("--mains and --reference describe the EEG. Add --bids OUT, or leave them out.")

    from edge.nights.export import ExportRequest, export
    from edge.nights.export_bids import Acquisition

    request = ExportRequest(
        folders=folders,
        diary=diary,
        nights=nights,
        bids=bids,
        participants=participants,
        acquisition=Acquisition(int(mains) if mains else None, reference),
        keep_dates=keep_dates,
        overwrite=overwrite,
    )
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it too cleans up
    try:
        done = export(request)
    finally:
        signal.signal(signal.SIGTERM, before)
    header = (
        "Folder",
        "Participant",
        "Nights",
        "Watched, h",
        "Episodes",
        "Confirmed seizures",
        "BIDS runs",
        "Damaged nights",
    )
    rows = (
        (
            each.folder,
            f"sub-{each.label}",
            len(each.nights),
            f"{each.watched_s / 3600:.1f}",
            len(each.episodes),
            each.seizures,
            each.runs,
            each.damaged_nights,
        )
        for each in done
    )
    click.echo(markdown_table(header, ([*map(str, row)] for row in rows)))
