"""The pages and the recorder inside a real `edge-run`, on an emulated Cyton."""

import re

import edfio
import numpy as np

from edge.detection import Settings
from edge.labels.verdicts import night_labels
from edge.recordings.night import NightRecording
from edge.recordings.night_files import find_nights
from edge.scan import scan_recording
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.emulators import emulate, parse_fault
from firmware_bridge.stream import Samples
from tests.edge.live.helpers import emulated, run_events
from tests.edge.nights.helpers import wait_until
from tests.edge.pages.browser import expect, give_verdict, night_url, serving

OF_THE_MACHINE = ("fast_source", "falling_behind", "recording_slow")


def is_on_disk(root, name):
    night = NightRecording(find_nights(root)[0])
    return any(logged.event.event == name and logged.event.t < night.duration_s for logged in night.events)


def decisions(events):
    return [(e["event"], e["state"], e["t"], e["onset"], e["detail"]) for e in events]


def test_a_scan_of_the_night_gives_the_monitors_events_and_scores(tmp_path):
    eeg = SyntheticEeg(script(("background", 60), ("seizure", 35), ("slow", 60)))
    blocks = (Samples(block.uv, 0, np.ones((3, block.uv.shape[1]))) for block in eeg.blocks())
    faults = map(parse_fault, ("drop@12+0.1", "drop@15+0.8", "rail@20+15:3", "flat@100+20"))
    # So that a loaded machine's hiccup is no loss of signal, which the recording would not hold.
    (tmp_path / "config.toml").write_text("[detection]\nsignal_lost_s = 15")
    with emulate("cyton", blocks, speed=60, faults=faults) as board:
        arguments = ("--port", board.options["port"], "--duration", 140, "--state", tmp_path / "state")
        live = run_events(*arguments, "--config", tmp_path / "config.toml", "--record", tmp_path / "nights")
    night = NightRecording(find_nights(tmp_path / "nights")[0])
    scan = scan_recording(night, settings=Settings(signal_lost_s=15))

    assert {"seizure", "bad_electrode", "signal_lost"} <= {event["event"] for event in live}
    of_the_signal = [event for event in live if event["event"] not in OF_THE_MACHINE]
    assert decisions(event.to_json() for event in scan.events) == decisions(of_the_signal)
    recorded = night.scores[1]["seizure"][np.rint(scan.t * 10).astype(int) - 1]
    np.testing.assert_allclose(recorded, scan.scores["seizure"], atol=1e-6)
    assert [model.task for model in night.manifest.models] == ["seizure", "slow-onset"]
    assert "Accel Z" in edfio.read_bdf(night.path / "hour-000.bdf").labels
    assert list((tmp_path / "state" / "clips").glob("*_seizure_*.edf"))


def test_from_an_alarm_on_the_live_page_through_kill_9_to_its_verdict(tmp_path, tab):
    with emulated(script(("background", 15), ("seizure", 35), ("slow", 3000)), speed=15) as board:
        arguments = ("--port", board.options["port"], "--state", tmp_path / "state", "--json")
        with serving("run", *arguments, "--record", tmp_path / "nights") as run:
            tab.goto(run.url)
            expect(tab.locator("#headline")).to_have_text(re.compile("seizure", re.IGNORECASE))
            expect(tab.locator("#electrodes li")).to_have_count(8)
            tab.click("#acknowledge")
            tab.click("#mark")
            expect(tab.locator("#events")).to_contain_text("Marked seizure")
            wait_until(lambda: is_on_disk(tmp_path / "nights", "marked_seizure"))
            run.process.kill()
            expect(tab.locator("#headline")).to_have_text("Monitor lost")

    with serving("review", tmp_path / "nights") as review:
        tab.goto(night_url(review.url, find_nights(tmp_path / "nights")[0]))
        expect(tab.locator("main")).to_contain_text("The recording breaks off")
        expect(tab.locator(".case[data-event=seizure]").first).to_contain_text("by page")
        expect(tab.locator(".case[data-event=marked_seizure]")).to_have_count(1)
        give_verdict(tab, "real")
    assert [label.text for label in night_labels(find_nights(tmp_path / "nights")[0])] == ["sz"]
