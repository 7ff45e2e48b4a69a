"""The whole way in C, built with the sanitizers, against the monitor that edge-scan runs."""

import functools
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.embedded.agreement import same_times, scan
from benchmarks.embedded.cost import as_cyton
from benchmarks.embedded.programs import detect, interleaved
from benchmarks.no_eeg import NoEeg, NoEegKind, floating_uv
from edge.detection import Settings
from edge.labels import find_corpus
from edge.model import load_model
from edge.recordings import open_recording
from edge.signal.preprocessing import Filters
from edge.synthetic import SyntheticEeg, script
from firmware_bridge.stream import StreamInfo
from tests.convert.embed.material import CYTON, RELEASES, with_inputs, with_thresholds
from tests.convert.embed.test_network import PAPERS
from train.evaluation.judging import labelled_seizures
from train.metrics import auc

JOINED = ("Fp1", "-", "F7", "T7", "P7")
INFO = StreamInfo("test", 250, CYTON)
ALARMS = (
    "seizure",
    "signal_lost",
    "signal_intermittent",
    "bad_electrode",
    "implausible_amplitude",
    "sample_loss",
)


@functools.cache
def _made(phases, electrodes, rate_hz):
    names = tuple("Oz" if name == "-" else name for name in electrodes)
    return SyntheticEeg(script(*phases), electrodes=names, rate_hz=rate_hz).read()


def eeg(*phases, electrodes=CYTON, rate_hz=250):
    return _made(phases, electrodes, rate_hz).copy()


def seconds(start_s, stop_s, rate_hz=250):
    return slice(round(start_s * rate_hz), round(stop_s * rate_hz))


def logits(scores):
    return np.log(scores / (1 - scores))


def unresolved(outcome):
    """For each end of a seizure."""
    return [
        e.get("unresolved", False) for e in outcome.events if (e["event"], e["state"]) == ("seizure", "end")
    ]


def compare(model, library, uv, info=INFO, *, typical_counts=1):
    """Both outcomes, once it is checked that the same hops are scored, alike, and raise the same alarms."""
    host, chip = scan(info, uv, [model]), detect(library, uv)
    np.testing.assert_allclose(chip.t, host.t)
    np.testing.assert_array_equal(np.isnan(chip.scores), np.isnan(host.scores))
    # The host's kernels round differently, so the two are never equal throughout.
    counts = np.abs(logits(chip.scores) - logits(host.scores)) / model.window.output_quantization.scale
    assert np.nanmean(counts) < typical_counts
    for kind in (*ALARMS, "monitoring", "settling"):
        for state in ("start", "end"):
            assert same_times(host.times(kind, state), chip.times(kind, state)), (
                kind,
                host.events,
                chip.events,
            )
    assert unresolved(chip) == unresolved(host)
    return host, chip


def starts(outcome, kind):
    return [each for each in outcome.events if (each["event"], each["state"]) == (kind, "start")]


def test_on_real_eeg_it_raises_edge_scans_alerts_with_the_same_auc(shipped, built, shared):
    corpus = find_corpus(shared / "eeg").entries
    ictal = [each for each in corpus if labelled_seizures(each) and 40 <= each.duration_s <= 70]
    calm = [each for each in corpus if each.source == "eegmmidb"]
    labels, scores, alerts = [], [], 0
    for entry in [*[each for each in ictal if each.source == "chbmit"][::9][:5], calm[0]]:
        uv = as_cyton(entry)
        host, chip = scan(INFO, uv, [shipped]), detect(built(shipped), uv)
        assert same_times(host.times("seizure"), chip.times("seizure"))
        alerts += len(chip.times("seizure"))
        labels += [entry in ictal] * len(chip.t)
        scores.append([host.scores, chip.scores])
    scored = np.isfinite(scores := np.hstack(scores)).all(axis=0)
    host_auc, chip_auc = (auc(np.array(labels, int)[scored], each[scored]) for each in scores)
    assert alerts
    assert chip_auc == pytest.approx(host_auc, abs=0.002)


@pytest.mark.parametrize("name", ["shipped", "sentinel"])
def test_it_learns_the_background_and_keeps_a_seizure_out_of_it(request, name, built):
    model, uv = request.getfixturevalue(name), 2.5 * eeg(("background", 115), ("seizure", 30), ("slow", 45))
    _, chip = compare(model, built(model), uv)
    assert chip.times("settling", "end")


def after_a_seizure(*phases, gain=1):
    """A seizure from 70 to 100 s, and then these phases times `gain`."""
    uv = eeg(("background", 70), ("seizure", 30), *phases)
    uv[:, 100 * 250 :] *= gain
    return uv


def test_a_seizure_ends_when_the_eeg_is_back_near_its_background(shipped, built):
    _, chip = compare(shipped, built(shipped), after_a_seizure(("background", 60)))
    assert unresolved(chip) == [False]


@pytest.mark.parametrize("gain", [2, 6])
def test_a_seizure_does_not_end_while_the_eeg_stays_loud(shipped, built, gain):
    _, chip = compare(shipped, built(shipped), after_a_seizure(("background", 60), gain=gain))
    assert set(unresolved(chip)) == {True}


def test_a_seizure_that_gives_way_to_suppression_is_never_said_to_have_ended(shipped, built):
    chip = detect(built(shipped), after_a_seizure(("suppression", 70)))
    assert unresolved(chip) == [True]
    assert chip.times("seizure", "end")[0] < 170


def test_flat_eeg_in_a_wearer_who_had_a_background_is_an_alarm(shipped, built):
    uv = eeg(("background", 170))
    uv[:, 110 * 250 :] /= 30
    first = starts(detect(built(shipped), uv), "signal_lost")[0]
    assert (first["fault"], first["priority"]) == ("quiet", "high")


def test_a_seizure_with_no_background_before_it_is_unresolved(shipped, built):
    _, chip = compare(shipped, built(shipped), eeg(("seizure", 25), ("background", 60)))
    assert unresolved(chip) == [True]


@pytest.mark.parametrize(("electrodes", "rate_hz"), [(CYTON, 250), (JOINED, 128)])
def test_a_spectrogram_follows_dead_leads_and_gaps(shipped, built, electrodes, rate_hz):
    at = functools.partial(seconds, rate_hz=rate_hz)
    uv = eeg(("background", 100), electrodes=electrodes, rate_hz=rate_hz) + 150_000
    uv[4, at(13, 19)] = 150_000  # a dead lead, which leaves the mean, and may unjoin a pair
    uv[:, at(36.23, 38.11)] = np.nan
    uv[:, at(50, 52)] = 150_000  # seconds with no good pair
    uv[:, at(65, 78)] = np.nan  # too long to bridge
    library, info = built(shipped, electrodes, rate_hz), StreamInfo("test", rate_hz, electrodes)
    _, chip = compare(shipped, library, uv, info, typical_counts=2)
    assert starts(chip, "bad_electrode")[0]["electrode"] == "P7"
    assert starts(chip, "signal_lost")[0]["fault"] == "flat"


def test_a_second_that_is_cut_out_leaves_no_trace_in_the_scores(shipped, built):
    uv = eeg(("background", 32))
    hum_uv = np.outer(np.arange(1, 9), 3000 * np.sin(2 * np.pi * 50 / 250 * np.arange(250)))
    burst_uv = np.outer(
        np.arange(8) ** 2, 20 * np.hanning(100) * np.sin(2 * np.pi * 15 / 250 * np.arange(100))
    )
    uv[:, seconds(20, 21)] += hum_uv * np.minimum(1, 4 * np.hanning(250))
    plain = detect(built(shipped), uv)
    uv[:, seconds(20, 20.4)] += burst_uv
    with_burst = detect(built(shipped), uv)
    assert np.isnan(plain.scores[plain.t == 21])
    later = [logits(each.scores[each.t >= 22]) for each in (plain, with_burst)]
    np.testing.assert_allclose(*later, atol=2.5 * shipped.window.output_quantization.scale, equal_nan=False)


@pytest.mark.parametrize("rate_hz", [128, 488.28125])
def test_a_released_model_with_joined_pairs_follows_dead_leads_and_gaps(built, rate_hz):
    model, at = load_model(RELEASES / "0.1.0/model"), functools.partial(seconds, rate_hz=rate_hz)
    uv = eeg(("background", 80), electrodes=JOINED, rate_hz=rate_hz) + 150_000
    uv[4, at(13, 19)] = 150_000  # a dead lead, which unjoins a pair
    uv[:, at(31.23, 33.11)] = np.nan
    uv[:, at(38, 39)] = 150_000  # a second with no good pair
    uv[:, at(45, 58)] = np.nan  # too long to bridge
    _, chip = compare(
        model, built(model, JOINED, rate_hz), uv, StreamInfo("test", rate_hz, JOINED), typical_counts=2
    )
    assert starts(chip, "bad_electrode")[0]["electrode"] == "P7"
    assert starts(chip, "signal_lost")[0]["fault"] == "missing"


def test_zhu_with_smoothing_a_long_hop_a_dead_lead_and_a_line(zhu, built):
    model = with_inputs(replace(zhu, card=replace(zhu.card, stages=())), hop_s=0.5)
    assert model.card.inputs.filters != Filters()
    uv = eeg(("background", 14), ("seizure", 14), electrodes=PAPERS, rate_hz=200)
    uv[1, seconds(12, 16, 200)] = 0
    uv[7] += 60 * np.sin(2 * np.pi * 4.3 / 200 * np.arange(uv.shape[1]))
    _, chip = compare(model, built(model, PAPERS, 200), uv, StreamInfo("test", 200, PAPERS), typical_counts=2)
    assert np.ptp(logits(chip.scores)) > 20 * model.window.output_quantization.scale


def wavering(t):
    return np.sin(2 * np.pi * 4.2 * t + 2 * np.sin(1.1 * t)) * (1 + 0.3 * np.sin(0.7 * t))


def line(t):
    return sum(np.sin(2 * np.pi * 3.1 * k * t + k) / k for k in (1, 2, 3))


@pytest.fixture(scope="module")
def wary(sentinel):
    """Takes a second look at every window, and raises an alert at any score."""
    return with_thresholds(sentinel, on=0, off=0, second_look=0)


@pytest.mark.parametrize(("trace", "electrodes"), [(wavering, CYTON), (line, CYTON), (line, JOINED)])
def test_the_second_look_removes_what_the_hosts_removes(wary, built, trace, electrodes):
    uv = eeg(("background", 20), electrodes=electrodes)
    uv += np.outer([90, 0, -60, 0, 120, 30, 0, 0][: len(uv)], trace(np.arange(uv.shape[1]) / 250))
    info = StreamInfo("test", 250, electrodes)
    host, _ = compare(wary, built(wary, electrodes), uv, info, typical_counts=2)
    plain = with_thresholds(wary, second_look=None)
    change = logits(scan(info, uv, [plain]).scores) - logits(host.scores)
    assert np.abs(change).mean() > 6 * wary.window.output_quantization.scale


@pytest.mark.parametrize("kind", NoEegKind)
def test_signal_that_is_no_eeg_is_named_as_the_host_names_it(shipped, built, kind):
    uv = eeg(("background", 62))
    uv[:, 3000:] = NoEeg(kind, INFO).spoil(uv[:, 3000:])
    host, chip = scan(INFO, uv, [shipped]), detect(built(shipped), uv)
    alarm = "bad_electrode" if kind is NoEegKind.ONE_SIDE else "signal_lost"
    fault = {"one_side": "floating", "reference_off": "alike", "low_gain": "quiet"}.get(kind, kind)
    assert starts(chip, alarm)[0]["fault"] == fault
    assert chip.times(alarm)[0] == pytest.approx(host.times(alarm)[0], abs=7 if fault == "looped" else 1)


@pytest.mark.parametrize(("leads", "shared"), [(8, 0), (8, 0.5), (4, 0.5), (1, 0)])
def test_leads_that_hum_and_drift_are_named_as_the_host_names_them(shipped, built, leads, shared):
    uv = eeg(("background", 82))
    uv[:leads, 1000:10_000] = floating_uv("pink", (leads, 9000), 250, shared=shared)
    host, chip = scan(INFO, uv, [shipped]), detect(built(shipped), uv)
    alarm = "signal_lost" if leads == 8 else "bad_electrode"
    assert {each["fault"] for each in starts(chip, alarm)} == {"hum_only"}
    assert chip.times(alarm) == pytest.approx(host.times(alarm), abs=1)


def test_a_real_board_that_nobody_wears_is_named_as_the_host_names_it(shared, shipped, built):
    uv = np.hstack([block.uv for block in open_recording(shared / "signals" / "cyton-not-worn.txt").blocks()])
    host, chip = scan(INFO, uv, [shipped]), detect(built(shipped), uv)
    assert starts(chip, "signal_lost")[0]["fault"] == "alike"
    assert chip.times("signal_lost") == pytest.approx(host.times("signal_lost"), abs=1)


def test_hum_rails_and_a_wrong_unit_are_named(shipped, built):
    uv = eeg(("background", 22))
    uv[0] += 2000 * np.sin(2 * np.pi * 60 / 250 * np.arange(uv.shape[1]))
    uv[1] = np.minimum(uv[1] * 3 + 187_540, 187_500)
    found = starts(detect(built(shipped), uv, "--rails", "-187500", "187500"), "bad_electrode")
    assert [(each["electrode"], each["fault"]) for each in found] == [("Fp1", "mains"), ("Fp2", "railed")]
    assert detect(built(shipped), 150 * eeg(("background", 22))).times("implausible_amplitude")


@pytest.mark.parametrize(
    ("length_s", "period_s", "alarm"), [(1.4, 3.3, "signal_intermittent"), (0.02, 0.3, "sample_loss")]
)
def test_many_gaps_raise_the_hosts_warning(shipped, built, length_s, period_s, alarm):
    uv = eeg(("background", 62))
    t = np.arange(uv.shape[1]) / 250
    uv[:, (t > 12) & (t % period_s < length_s)] = np.nan
    assert same_times(
        scan(INFO, uv, [shipped]).times(alarm), times := detect(built(shipped), uv).times(alarm)
    )
    assert times


def test_a_seizure_is_prolonged_and_never_ends_unseen(wary, built):
    settings = Settings(prolonged_seizure_s=20, longest_unseen_s=5)
    uv = eeg(("background", 62))
    uv[:, seconds(25, 33)] = np.nan
    chip = detect(built(wary, second_look=False, settings=settings), uv[:, seconds(0, 40)])
    told = [(e["event"], e["state"], e["t"], e.get("unresolved", e["priority"])) for e in chip.events[2:9]]
    assert told == [
        ("seizure", "start", 11.9, "high"),
        ("prolonged_seizure", "start", 20, "high"),
        ("signal_lost", "start", 27, "high"),
        ("prolonged_seizure", "end", 31, True),
        ("seizure", "end", 31, True),
        ("seizure", "start", 33.1, "high"),
        ("signal_lost", "end", 34, "low"),
    ]


def test_arbitrary_bytes_are_never_taken_for_eeg(shipped, built):
    uv = np.random.default_rng(0).integers(0, 2**32, (8, 5000), np.uint32).view(np.float32)
    chip = detect(built(shipped), uv)
    assert np.isnan(chip.scores).all()
    assert chip.times("signal_lost") == [2]


@pytest.mark.parametrize(
    ("given", "options", "status", "words"),
    [
        (b"", (), 0, b"Nothing was scored"),
        (interleaved(np.ones((1, 9))), (), 2, b"ends within a sample"),
        (b"", ("--rails", "5"), 2, b"Usage"),
    ],
)
def test_detect_says_what_is_wrong_with_its_input(shipped, built, given, options, status, words):
    done = subprocess.run([built(shipped) / "detect", *options], input=given, capture_output=True)
    assert done.returncode == status
    assert words in done.stderr


def test_a_seizure_does_not_clear_the_doubt_of_too_low_a_gain(shipped, built):
    uv = eeg(("background", 12), ("seizure", 30), ("slow", 18)) / 30
    assert same_times(
        scan(INFO, uv, [shipped]).times("signal_lost"),
        times := detect(built(shipped), uv).times("signal_lost"),
    )
    assert times
