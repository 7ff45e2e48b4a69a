import shutil
from pathlib import Path
from typing import get_args

import click
import pytest
from click.testing import CliRunner

from edge.app.config import BoardConfig, Sensitivity, read_config
from edge.commands.flags import config_flags
from edge.model.card import SENSITIVITIES
from edge.model.folder import SHIPPED
from firmware_bridge.errors import InputError

TEXT = """version = 1
[board]
port = "/dev/ttyUSB0"
electrodes = ["F7", "P7", "F8", "P8"]
wait = true
[monitor]
models = ["modèle"]
state = "/var/lib/eeg-edge"
[detection]
signal_lost_urgent_s = 30
[record]
folder = "nights"
"""


@pytest.fixture
def read(tmp_path):
    def read(content, flags=None, **options):
        path = tmp_path / "config.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_config(path, flags, **options)

    return read


def test_tables_are_read_and_paths_start_at_the_file(read, tmp_path):
    config = read(TEXT)
    assert config.board == BoardConfig(port="/dev/ttyUSB0", electrodes=("F7", "P7", "F8", "P8"), wait=True)
    assert config.monitor.models == (tmp_path / "modèle",)
    assert config.monitor.state == Path("/var/lib/eeg-edge")
    assert config.record.folder == tmp_path / "nights"
    assert config.detection.signal_lost_urgent_s == 30


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_reads_the_same(read, encoding):
    assert read(TEXT.replace("\n", "\r\n").encode(encoding)) == read(TEXT)


def test_an_empty_file_gives_the_defaults(read):
    assert read("") == read_config(None)


def test_electrodes_may_be_written_as_on_the_command_line(read):
    assert read('[board]\nelectrodes = "F7, P7,-"').board.electrodes == ("F7", "P7", "-")


def test_flags_win_and_one_link_replaces_the_other(read):
    config = read(TEXT, {"board.ble": "Muse", "monitor.runtime": "litert"})
    assert (config.board.port, config.board.ble, config.board.wait) == (None, "Muse", True)
    assert config.monitor.runtime == "litert"


@pytest.mark.parametrize(("file", "flag"), [("port", "lsl"), ("lsl", "port"), ("lsl", "ble")])
def test_a_stream_and_a_board_do_not_inherit_each_others_electrodes_or_scale(read, file, flag):
    text = f'[board]\n{file} = "a"\nelectrodes = "C3,C4"\nuv_per_count = 2\nwait = true'
    assert read(text, {f"board.{flag}": "b"}).board == BoardConfig(**{flag: "b"}, wait=True)
    assert read(text, {f"board.{file}": "b"}).board.electrodes == ("C3", "C4")


def test_an_address_flag_turns_on_a_page_that_the_file_turns_off(read):
    assert read("[web]\nenabled = false", {"web.address": "9000"}).web.served
    assert not read("[web]\nenabled = true", {"web.address": "9000", "web.enabled": False}).web.served


def test_only_the_flags_that_were_given_and_are_not_empty_count():
    command = click.command()(config_flags("monitor", "web", "alerts")(lambda flags: print(flags)))
    result = CliRunner().invoke(command, ["--runtime", "", "--no-web", "--mqtt", ""], catch_exceptions=False)
    assert result.stdout == "{'web.enabled': False, 'alerts.mqtt': ''}\n"


def test_a_command_needs_no_secret_of_a_table_that_it_does_not_use(read):
    text = f'{TEXT}[alerts]\nwebhook = "${{UNSET}}"'
    assert read(text, only=["detection"]).detection.signal_lost_urgent_s == 30
    with pytest.raises(InputError, match=r"config\.toml: .*UNSET"):
        read(text)


def test_shipped_names_the_shipped_model_unless_a_model_beside_the_file_has_that_name(read, tmp_path):
    text = '[monitor]\nmodels = ["shipped"]'
    assert read(text).monitor.models == (Path("shipped"),)
    assert read(text).monitor.load_models()[0].is_shipped
    shutil.copytree(SHIPPED / "seizure", tmp_path / "shipped")
    assert read(text).monitor.models == (tmp_path / "shipped",)


def test_the_sensitivities_on_offer_are_those_of_a_card():
    assert get_args(Sensitivity) == SENSITIVITIES


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("version = 2\n[future]", "Upgrade eeg-edge"),
        ('version = "1"', "version = 1"),
        ("[alert]", "Did you mean alerts?"),
        ('port = "x"', "outside a table"),
        ('[board]\nprot = "x"', "Did you mean port?"),
        ('[board]\nport = "x"\nble = "y"', "Keep one"),
        ('[board]\nport = "x"\nlsl = "y"', "both port and lsl"),
        ('[board]\nwait = "no"', "true or false"),
        ("[board]\nrate_hz = nan", "a number"),
        ("[board]\nbaud = true", "whole number"),
        ("[board]\nelectrodes = [1]", "each item text in quotes"),
        ('[monitor]\naccelerator = "gpu"', "cpu or coral"),
        ('[monitor]\nsensitivity = "max"', "low, standard or high"),
        ("[detection]\nsignal_lost = 3", "Did you mean signal_lost_s?"),
        ("[detection]\nsignal_lost_s = -3", "above 0"),
        ("[board]\nport = “x”", "line 2"),
    ],
)
def test_a_mistake_is_refused_with_its_cure(read, content, told):
    with pytest.raises(InputError) as caught:
        read(content)
    assert told in str(caught.value)


def test_a_missing_file_is_bad_input(tmp_path):
    with pytest.raises(InputError, match="Check --config"):
        read_config(tmp_path / "none.toml")
