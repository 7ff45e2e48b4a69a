import hashlib
import json
from dataclasses import asdict, replace

import pytest

from edge.recordings.night import NightRecording
from edge.recordings.night_files import find_nights
from firmware_bridge.errors import InputError
from tests.edge.nights.helpers import CYTON, SMALL, model_at_high_sensitivity, record_sample_night, recording


def edit_manifest(night, change):
    content = json.loads((night / "night.json").read_text())
    change(content)
    (night / "night.json").write_text(json.dumps(content))


def test_every_night_of_a_run_keeps_the_models_hashes_and_the_thresholds_in_force(tmp_path):
    model = model_at_high_sensitivity(on=0.31)
    player = recording(tmp_path, SMALL, models=[model])
    player.play(5)
    player.listener.on_stream(CYTON, 5.0)
    player.listener.close()
    first, second = (NightRecording(night).manifest for night in find_nights(tmp_path))
    (kept,) = first.models
    assert (kept.task, kept.architecture, kept.name) == ("seizure", model.card.architecture, model.name)
    assert (kept.sensitivity, kept.thresholds) == ("high", asdict(model.card.thresholds))
    for name in ("window.tflite", "card.json"):
        assert kept.sha256[name] == hashlib.sha256((model.folder / name).read_bytes()).hexdigest()
    assert (first.thresholds, second.models) == ({"seizure": 0.31}, first.models)


def test_a_model_whose_folder_has_gone_is_recorded_by_the_hashes_in_its_card(tmp_path):
    model = replace(model_at_high_sensitivity(on=0.31), folder=tmp_path / "gone")
    recording(tmp_path, SMALL, models=[model]).listener.close()
    assert NightRecording(find_nights(tmp_path)[0]).manifest.models[0].sha256 == model.card.files


def test_a_night_of_version_1_opens_whole_with_or_without_its_models(tmp_path):
    path, _ = record_sample_night(tmp_path, models=[model_at_high_sensitivity(on=0.31)])
    manifest = path / "night.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 1}))
    with_models = NightRecording(path)
    edit_manifest(path, lambda content: content.pop("models"))
    without = NightRecording(path)
    assert without.manifest == replace(with_models.manifest, models=())
    assert (without.duration_s, without.events) == (240, with_models.events)


def test_a_damaged_description_of_a_model_is_reported(tmp_path):
    recording(tmp_path, SMALL, models=[model_at_high_sensitivity(on=0.31)]).listener.close()
    (path,) = find_nights(tmp_path)
    edit_manifest(path, lambda content: content["models"][0]["thresholds"].clear())
    with pytest.raises(InputError, match="is damaged"):
        NightRecording(path)
