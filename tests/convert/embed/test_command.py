import subprocess
import sys
from dataclasses import replace

import pytest
from ai_edge_litert import schema_py_generated as schema
from click.testing import CliRunner

from convert.commands.embed import main
from convert.embed.c_text import literal
from convert.embed.folder import design_library
from convert.embed.network import read_network
from convert.graphs.flatbuffer import pack, unpack
from edge.model.folder import SHIPPED, WINDOW_FILE
from edge.model.layouts import Layout
from edge.signal.spectrogram import Spectrogram
from firmware_bridge.errors import InputError
from tests.convert.embed.material import with_inputs, with_thresholds


def embed(out, *arguments, electrodes="F7,P7,F8,P8", rate=250):
    return CliRunner().invoke(
        main, ["--electrodes", electrodes, "--rate", str(rate), "--out", out, *arguments]
    )


def test_it_writes_an_arduino_library_without_tensorflow(tmp_path):
    run = "import sys; sys.modules['tensorflow'] = None; from convert.commands.embed import main; main()"
    arguments = ["--electrodes", "F7, t5,-,F8,T6", "--rate", "256", "--out", tmp_path / "new"]
    subprocess.run([sys.executable, "-c", run, *arguments], check=True)
    properties = dict(
        line.split("=", 1) for line in (tmp_path / "new/library.properties").read_text().splitlines()
    )
    assert {"name", "version", "author", "maintainer", "sentence", "paragraph", "url"} <= properties.keys()
    readme = (tmp_path / "new/README.md").read_text()
    assert all(words in readme for words in ("F7-P7, F8-P8", "No real chip"))


def test_the_readme_credits_the_training_data(shipped, written):
    card = replace(shipped.card, training={**shipped.card.training, "credits": ["CHB-MIT", "Siena"]})
    readme = (written(replace(shipped, card=card)) / "README.md").read_text()
    assert "- Trained on: CHB-MIT\n- Trained on: Siena\n" in readme


def test_only_the_constants_depend_on_the_montage(tmp_path):
    embed(tmp_path / "a"), embed(tmp_path / "b", electrodes="C3-P3,C4-P4", rate=128)
    sources = {path.name: path.read_bytes() for path in (tmp_path / "a/src").iterdir()}
    changed = {
        name for name, content in sources.items() if (tmp_path / "b/src" / name).read_bytes() != content
    }
    assert changed == {"eeg_config.h", "eeg_constants.c"}


def test_the_sensitivity_and_the_settings_reach_the_header_of_an_earlier_library(shipped, tmp_path):
    (config := tmp_path / "anna.toml").write_text("[detection]\nprolonged_seizure_s = 120\n")
    embed(tmp_path / "out")
    (tmp_path / "out/mine.c").write_text("")
    assert embed(tmp_path / "out", "--sensitivity", "high", "--config", config).exit_code == 0
    on = shipped.with_sensitivity("high").for_pairs(("F7-P7", "F8-P8")).card.thresholds.on
    header = (tmp_path / "out/src/eeg_config.h").read_text()
    assert f"EEG_ON_UNITS {int(on * 2**24)}\n" in header
    assert "EEG_PROLONGED_SEIZURE_S 120\n" in header
    assert (tmp_path / "out/mine.c").exists()


@pytest.mark.parametrize("has_record", [True, False])
def test_no_edit_is_lost_however_often_the_library_is_written(tmp_path, has_record):
    sketch, header = tmp_path / "examples/Wearable/Wearable.ino", tmp_path / "src/eeg_config.h"
    embed(tmp_path)
    ours = sketch.read_text()
    assert "edit" not in embed(tmp_path, rate=256).stderr.replace(str(tmp_path), "")
    if not has_record:
        (tmp_path / ".edge-embed.json").unlink()
    sketch.write_text("my pins")
    for number in (1, 2):
        header.write_text(edited := f"{header.read_text()}// edit {number}")
        told = embed(tmp_path, rate=256).stderr
        assert str(sketch) in told
        assert str(backup := tmp_path / f"edited-{number}") in told
        assert [path.read_text() for path in backup.rglob("*.*")] == [edited]
        assert "// edit" not in header.read_text()
    assert (sketch.read_text(), sketch.with_suffix(".ino.new").read_text()) == ("my pins", ours)


def test_a_single_pair_is_warned_of(tmp_path):
    assert "single pair is unvalidated" in embed(tmp_path, electrodes="C3-A2").stderr


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((), {"electrodes": "F7"}, "give no pair"),
        ((), {"electrodes": "F7,P7,F8,PP8"}, "'PP8'"),
        ((), {"electrodes": "F7,P7,f7"}, "twice"),
        ((), {"electrodes": "F7,T5,P7"}, "twice"),
        ((), {"rate": 50}, "100 to 1000"),
        ((), {"rate": "inf"}, "100 to 1000"),
        ((str(SHIPPED / "slow-onset"),), {}, "sentinel (slow-onset, shipped) cannot be embedded"),
        (("nowhere",), {}, "no card.json"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, arguments, options, words):
    result = embed(tmp_path / "out", *arguments, **options)
    assert (result.exit_code, (tmp_path / "out").exists()) == (2, False)
    assert words in result.stderr


def test_someone_elses_folder_is_left_alone(tmp_path):
    (tmp_path / "Makefile").write_text("mine")
    assert embed(tmp_path).exit_code == embed(tmp_path / "Makefile").exit_code == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def pad(model):
    model.subgraphs[0].operators[1].builtinOptions.padding = schema.Padding.SAME


def pool(model):
    model.operatorCodes[0].builtinCode = model.operatorCodes[0].deprecatedBuiltinCode = (
        schema.BuiltinOperator.MAX_POOL_2D
    )


@pytest.mark.parametrize(("change", "words"), [(pad, "padded"), (pool, "no kernel for its MAX_POOL_2D")])
def test_a_graph_that_cannot_be_embedded_is_refused_by_name(sentinel, change, words):
    change(graph := unpack(sentinel.graphs[WINDOW_FILE]))
    other = replace(
        sentinel, card=replace(sentinel.card, architecture="mine"), graphs={WINDOW_FILE: pack(graph)}
    )
    with pytest.raises(InputError, match=f"^mine .* cannot be embedded: .*{words}"):
        read_network(other)


def test_an_input_that_cannot_stream_is_refused(sentinel):
    with pytest.raises(InputError, match="cannot stream"):
        read_network(with_inputs(sentinel, layout=Layout("image", 16)))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"spectrogram": Spectrogram(frame_s=3)}, "prime factor"),
        ({"any_pairs": False}, "fixed montage"),
        ({"averages_pairs": False}, "averages_pairs"),
    ],
)
def test_a_spectrogram_that_the_library_would_score_wrongly_is_refused(shipped, changes, words):
    with pytest.raises(InputError, match=f"cannot be embedded: .*{words}"):
        read_network(with_inputs(shipped, **changes))


def test_a_spectrogram_with_a_second_look_embeds_only_without_it(shipped):
    looking, electrodes = with_thresholds(shipped, second_look=0.5), ("F7", "P7", "F8", "P8")
    with pytest.raises(InputError, match="Give --no-second-look"):
        design_library(looking, electrodes, 250)
    assert (
        design_library(looking, electrodes, 250, second_look=False).model.card.thresholds.second_look is None
    )


def test_a_name_stays_a_string_in_c():
    assert literal('a"*/µ??/\n') == r'"a\042\052\057\302\265\077\077\057\012"'
