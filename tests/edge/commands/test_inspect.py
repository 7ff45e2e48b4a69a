import json

import pytest
from click.testing import CliRunner

from edge.commands.inspect import main
from tests.edge.recordings.samples import edf_bytes, save


def inspect(*arguments):
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def test_every_real_file_gives_its_known_answers(shared):
    answers = json.loads((shared / "formats/expected.json").read_text())
    assert "too slow to be raw EEG" in inspect(shared / "formats/muse/mind_monitor_1hz.csv").stderr
    del answers["muse/mind_monitor_1hz.csv"]
    for name, expected in answers.items():
        facts = json.loads(inspect(shared / "formats" / name, "--json").stdout)
        channels = facts["channels"]
        assert [channel["label"] for channel in channels] == expected.get("channels", []), name
        assert facts["duration_s"] == pytest.approx(expected.get("duration_s")), name
        rates = expected.get("rate_hz")
        assert [c["rate_hz"] for c in channels] == (
            rates if isinstance(rates, list) else [rates] * len(channels)
        )
        remaining = iter(channels)
        for label, values in expected.get("first_values_uV", []):
            channel = next(channel for channel in remaining if channel["label"] == label)
            assert channel["first_uv"] == pytest.approx(values, abs=1e-3), name
        notes = [
            pytest.approx([at, length or 0, text]) for at, length, text in expected.get("annotations", [])
        ]
        assert facts["annotations"] == notes, name


def test_one_bad_file_is_reported_the_rest_are_shown_and_the_status_says_so(tmp_path):
    result = inspect(tmp_path / "absent.edf", save(tmp_path / "a.edf", edf_bytes()), "--json")
    assert result.exit_code == 2
    assert json.loads(result.stdout)["duration_s"] == 4
    assert result.stderr.count("\n") == 1
    assert "absent.edf cannot be read" in result.stderr


def test_rate_and_unit_are_asked_for_but_electrodes_never(tmp_path):
    path = save(tmp_path / "a.csv", "1,\n3,4\n")
    assert "Give --rate HZ and --unit" in inspect(path).stderr
    facts = json.loads(inspect(path, "--rate", 100, "--unit", "mV", "--json").stdout)
    assert [channel["first_uv"] for channel in facts["channels"]] == [[1000, 3000], [None, 4000]]


def test_the_table_shows_every_channel_and_no_control_codes(tmp_path):
    content = edf_bytes(("EEG T3-Ref", "ECG"), notes=b"+1\x14\x1b[2Jhello\x14\0")
    result = inspect(save(tmp_path / "a.edf", content))
    rows = [line.split() for line in result.stdout.splitlines()]
    assert rows[3][:6] == ["EEG", "T3-Ref", "T7", "10", "uV", "0.00"]
    assert rows[4][:2] == ["ECG", "-"]
    assert rows[-1] == ["1", "0", "[2Jhello"]


def test_a_folder_shows_what_training_would_find(tmp_path):
    save(tmp_path / "sub-1_eeg.edf", edf_bytes(notes=b"+1\x152\x14sz\x14\0"))
    assert "Found 1 recording of 1 person" in inspect(tmp_path).stdout
