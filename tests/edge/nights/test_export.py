"""Who is who, where edge-export may write, and what a failure leaves behind."""

import errno
import os
import shutil
import signal
from datetime import date
from pathlib import Path

import pytest

from edge.labels import find_corpus
from edge.nights import export_bids
from edge.nights.export_bids import open_data_set
from edge.nights.export_tables import number_nights
from edge.recordings import open_recording
from tests.edge.nights.helpers import recording_clips
from tests.edge.nights.study import eventful_night, export, judge, quiet_night, rows, snapshot

RELEASED = Path(__file__).resolve().parents[2] / "release/fixtures/0.1.0/nights/anna"


@pytest.fixture(autouse=True)
def _two_wearers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("anna", "bruno"):
        quiet_night(tmp_path / name, seconds=5)


def members(folder):
    names = sorted(path.name for path in folder.glob("sub-*"))
    assert [row["participant_id"] for row in rows(folder / "participants.tsv")] == names
    return names


def test_participants_join_one_by_one_and_the_researchers_edits_stay(tmp_path):
    out = tmp_path / "out"
    export("anna", "--bids", out)
    (out / "participants.tsv").write_bytes(b"\xef\xbb\xbfparticipant_id\tage\r\nsub-01\t31\r\n\r\n")
    (out / "dataset_description.json").write_text('{"Name": "Ours", "BIDSVersion": "1.10.0"}')
    first = snapshot(out / "sub-01")
    assert "| bruno  | sub-02 " in export("bruno", "--bids", out)
    assert (out / "participants.tsv").read_text() == "participant_id\tage\nsub-01\t31\nsub-02\tn/a\n"
    assert "Ours" in (out / "dataset_description.json").read_text()
    assert snapshot(out / "sub-01") == first


def test_a_person_who_is_exported_again_keeps_their_label(tmp_path):
    out = tmp_path / "out"
    export("anna", "bruno", "--bids", out, "--participant", "P7", "--participant", "sub-P9")
    quiet_night(tmp_path / "bruno", 1, seconds=5)
    shutil.move("bruno", "moved")
    assert "already has sub-P9. Add --overwrite" in export("moved", "--bids", out, status=2)
    export("moved", "--bids", out, "--overwrite")
    assert members(out) == ["sub-P7", "sub-P9"]
    assert [row["session_id"] for row in rows(out / "sub-P9" / "sub-P9_sessions.tsv")] == [
        "ses-001",
        "ses-002",
    ]


def test_one_person_under_two_labels_is_warned_of(caplog):
    export("anna", "--bids", "out")
    export("anna", "--bids", "out", "--participant", "B")
    assert "sub-B has nights that sub-01 has too" in caplog.text


def test_a_folder_that_is_left_out_is_named(tmp_path, caplog):
    quiet_night(tmp_path / "carla" / "nights", seconds=5)
    assert "sub-03" not in export(".", "--nights", tmp_path.with_suffix(".csv"))
    assert caplog.text.count("is left out") == caplog.text.count("carla is left out") == 1


def test_the_released_night_is_exported_with_its_labels(tmp_path):
    export(RELEASED, "--bids", "out")
    (entry,), (night,) = (find_corpus(each).entries for each in ("out", RELEASED))
    assert entry.labels[1:] == night.labels[1:]
    # The wait for the first score counts as blind, so it is no background here.
    assert entry.labels[0].onset_s == entry.excluded[0].end_s == pytest.approx(10, abs=0.2)


def test_real_dates_on_request(tmp_path):
    eventful_night(tmp_path / "carla", minutes=19)
    export("carla", "--bids", "out", "--diary", "diary.csv", "--keep-dates")
    first = rows(tmp_path / "diary.csv")[0]
    assert (first["evening"], first["onset"]) == ("2031-07-19", "2031-07-20T00:00:00+05:45")
    assert open_recording(next(tmp_path.glob("out/*/*/eeg/*.bdf"))).start_time.date() == date(2031, 7, 19)


def test_a_clock_that_stood_at_1970_does_not_give_the_date_away():
    nights = number_nights([date(2031, 7, 19), date(1969, 12, 31), date(2031, 7, 22)], keep_dates=False)
    assert [night.number for night in nights.values()] == [1, 2, 5]


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("anna", "Say what to write"),
        ("nobody --bids out", "nobody cannot be read"),
        ("papers --bids out", "no recorded night"),
        ("anna --bids anna", "overlaps the recorded nights"),
        ("anna --bids anna/out", "overlaps the recorded nights"),
        ("anna --bids link/out", "overlaps the recorded nights"),
        ("anna --bids . --overwrite", "overlaps the recorded nights"),
        ("anna --diary anna/diary.csv", "overlaps the recorded nights"),
        ("anna --bids papers --overwrite", "did not make it"),
        ("anna --bids papers/notes.csv", "did not make it"),
        ("anna --bids out --diary out/diary.csv", "within another output"),
        ("anna --nights a.csv --diary a.csv", "within another output"),
        ("anna --bids out --diary papers/notes.csv", "Add --overwrite"),
        ("anna --bids out --diary papers/notes.csv/diary.csv", "cannot be written"),
        ("anna --diary diary.xlsx", "ends in .csv"),
        ("anna link --bids out", "given twice"),
        ("anna --bids out --participant ../x", "no BIDS label"),
        ("anna bruno --bids out --participant A", "one --participant"),
        ("anna bruno --bids out --participant A --participant a", "each different"),
        ("anna --diary diary.csv --mains 50", "Add --bids"),
    ],
)
def test_a_refusal_gives_the_cure_and_writes_nothing(tmp_path, arguments, told):
    (tmp_path / "link").symlink_to("anna")
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "notes.csv").write_text("mine")
    before = snapshot(tmp_path)
    assert told in export(*arguments.split(), status=2)
    assert snapshot(tmp_path) == before


def test_two_nights_of_one_person_do_not_become_two_people(tmp_path):
    quiet_night(tmp_path / "anna", 1, seconds=5)
    assert "Each DIR is one participant" in export(*(tmp_path / "anna").iterdir(), "--bids", "out", status=2)


def full_disk():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("existing", [False, True])
@pytest.mark.parametrize("fault", [full_disk, lambda: os.kill(os.getpid(), signal.SIGTERM)])
def test_a_failure_half_way_changes_nothing(tmp_path, monkeypatch, existing, fault):
    arguments = ("anna", "bruno", "--bids", "out", "--diary", "diary.csv", "--overwrite")
    if existing:
        export(*arguments)
    before, write_signal = snapshot(tmp_path), export_bids.write_signal

    def failing(path, *rest):
        written = write_signal(path, *rest)
        return fault() if "sub-02" in path.name else written

    monkeypatch.setattr(export_bids, "write_signal", failing)
    export(*arguments, status=1)
    assert snapshot(tmp_path) == before


def test_what_a_killed_export_left_is_cleared(tmp_path):
    (tmp_path / "out" / ".unfinished" / "sub-07").mkdir(parents=True)
    export("anna", "--bids", "out")
    assert members(tmp_path / "out") == ["sub-01"]
    assert not (tmp_path / "out" / ".unfinished").exists()


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("renames", range(5))
def test_an_overwrite_that_is_interrupted_at_any_move_keeps_a_whole_copy(
    tmp_path, monkeypatch, renames, killed
):
    arguments, out, rename, done = ("anna", "bruno", "--bids", "out"), tmp_path / "out", Path.rename, []
    export(*arguments)
    before = {path: content and content[0] for path, content in snapshot(out).items()}

    def interrupted(path, target):
        done.append(path)
        if len(done) > renames and (killed or len(done) == renames + 1):
            raise KeyboardInterrupt  # If it was killed, it cannot move anything back either.
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", interrupted)
        export(*arguments, "--overwrite", status=1)
    if killed or renames == 4:
        assert "already has sub-01" in export(*arguments, status=2)
    assert {path: content and content[0] for path, content in snapshot(out).items()} == before


def test_nobody_else_can_read_a_night_a_clip_or_an_export(tmp_path):
    (tmp_path / "shared").mkdir(0o755)
    umask = os.umask(0o022)
    try:
        judge(eventful_night(tmp_path / "shared" / "nights"), "real")
        player = recording_clips(tmp_path / "shared" / "clips")
        player.play(5)
        player.say("seizure")
        player.listener.close()
        export(
            "shared/nights", "--bids", "shared/bids", "--diary", "shared/a.csv", "--nights", "shared/b.csv"
        )
    finally:
        os.umask(umask)
    patterns = ("*", "nights/*", "nights/*/*.json*", "nights/*/*.bdf", "clips/*", "bids/sub-*")
    paths = [path for pattern in patterns for path in (tmp_path / "shared").glob(pattern)]
    assert (len(paths), [path for path in paths if path.stat().st_mode & 0o077]) == (12, [])


def test_two_exports_do_not_share_a_folder(tmp_path):
    with open_data_set(tmp_path / "out"):
        assert "Another edge-export" in export("anna", "--bids", "out", status=2)


def test_damage_costs_only_its_own_night(tmp_path, caplog):
    (quiet_night(tmp_path / "anna", 1) / "night.json").write_text("{")
    (judge(quiet_night(tmp_path / "anna", 2), vouch=True) / "verdicts.json").write_text("")
    export("anna", "--bids", "out", "--nights", "nights.csv")
    assert caplog.text.count("is damaged") == 2
    assert [row["damaged"] for row in rows(tmp_path / "nights.csv")] == ["no", "yes", "yes"]
    labels = {path.parts[-3]: rows(path)[0]["eventType"] for path in tmp_path.glob("out/*/*/eeg/*events.tsv")}
    assert labels == {"ses-001": "unreviewed", "ses-003": "unreviewed"}
