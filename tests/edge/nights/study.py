"""Recorded and reviewed nights, and edge-export in this process."""

import csv
import hashlib
from datetime import datetime, timedelta, timezone

import numpy as np
from click.testing import CliRunner

from edge.commands.export import main
from edge.labels.verdicts import Opinion
from edge.nights.night import find_parts, read_part
from edge.nights.review import confirm_no_other_seizure, set_verdict
from tests.edge.nights.helpers import SMALL, ManualClock, recording

BEDTIME = datetime(2031, 7, 19, 23, 40, tzinfo=timezone(timedelta(hours=5, minutes=45)))


def clock(day=0, **later):
    return ManualClock(BEDTIME + timedelta(days=day, **later))


def quiet_night(root, day=0, *, seconds=30, info=SMALL, **later):
    player = recording(root, info, clock=clock(day, **later))
    player.say("monitoring", priority="low")
    player.play(seconds)
    player.listener.close()
    return find_parts(root)[-1]


def eventful_night(root, day=0, **later):
    """Ten minutes: an alert at 60 s; blind from 120 s to 240 s, with no samples for half of that; another
    alert at 300 s, and 70 s of suppression, which is prolonged."""
    player = recording(root, SMALL, clock=clock(day, **later))
    player.play(80)
    player.say("seizure", onset=60, detail="Anna may be having a seizure.")
    player.say("seizure", "end", onset=60, duration_s=12)
    player.play(40)
    player.say("signal_lost", priority="medium", cause="/dev/annas-board on annas-pi is gone")
    player.play(60, score=np.nan, lost_before=6000)
    player.say("signal_lost", "end", onset=120)
    player.play(100)
    player.say("seizure", onset=300)
    player.say("seizure", "end", onset=300, duration_s=40)
    player.play(70)
    for name in ("suppression", "prolonged_suppression"):
        player.say(name, priority="medium", onset=340, basis="amplitude")
        player.say(name, "end", priority="medium", onset=340, duration_s=70)
    player.play(190)
    player.listener.close()
    return find_parts(root)[-1]


def judge(folder, *opinions, vouch=False):
    """Give verdicts on the night's first cases, in order."""
    part = read_part(folder)
    for case, opinion in zip(part.cases, opinions, strict=False):
        set_verdict(
            part.recording,
            case.id,
            Opinion(opinion),
            case.onset_s,
            case.end_s,
            revision=case.revision,
            seen_until_s=part.recording.duration_s,
        )
    if vouch:
        confirm_no_other_seizure(
            part.recording, confirmed=True, seen_until_s=part.recording.duration_s, replaces_s=0
        )
    return folder


def export(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t" if path.suffix == ".tsv" else ","))


def snapshot(folder):
    return {
        path: (hashlib.sha256(path.read_bytes()).digest(), path.stat().st_mtime_ns)
        if path.is_file()
        else None
        for path in folder.rglob("*")
    }
