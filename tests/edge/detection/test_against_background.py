"""Suppression is judged against the wearer's background, through the whole monitor."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.postictal import CaseRunner, PostictalCase, as_recorded, ordinary_put_back, with_forced_alert
from edge.detection import Settings
from edge.events import Priority
from edge.labels import find_corpus
from edge.recordings import open_recording
from edge.signal.montage import Wiring
from firmware_bridge.stream import StreamInfo
from tests.edge.detection.helpers import RATE, chain, cut, eeg, events_of, models, seconds, starts
from train.evaluation.lead_ins import LeadIns, joined


def ordinary_around_a_seizure(before_s, gain_before=1.0, gain_after=1.0):
    info, uv = eeg(("background", before_s), ("seizure", 40), ("background", 70))
    uv -= uv.mean(axis=1, keepdims=True)
    uv[:, seconds(0, before_s)] *= gain_before
    uv[:, (before_s + 40) * RATE :] *= gain_after
    return info, uv


def forced(case):
    return CaseRunner(models(), Settings(), "full").events(case)


@pytest.fixture
def chb09(shared):
    folders = (shared / name / "sub-chb09" for name in ("eeg", "background"))
    return [entry for folder in folders for entry in find_corpus(folder).entries]


def test_the_same_low_eeg_is_ordinary_for_one_wearer_and_attenuated_for_another():
    assert chain(events_of(*ordinary_around_a_seizure(60, 0.3, 0.3))) == ["seizure"]
    (suppression,) = starts(events_of(*ordinary_around_a_seizure(60, 1.0, 0.3)), "suppression")
    assert suppression.priority is Priority.MEDIUM
    assert suppression.extra == {"basis": "attenuation", "background_known": True}


def test_with_no_background_it_is_raised_quietly_and_says_so():
    (suppression,) = starts(events_of(*ordinary_around_a_seizure(1, 0.3, 0.3)), "suppression")
    assert (suppression.priority, suppression.extra["background_known"]) == (Priority.LOW, False)


def test_waking_eeg_that_was_seen_at_bedtime_is_ordinary_after_deep_sleep():
    info, uv = ordinary_around_a_seizure(420, 1.0, 0.3)
    uv[:, seconds(0, 130)] *= 0.3
    assert chain(events_of(info, uv)) == ["seizure"]


@pytest.mark.parametrize("sizes", [(249,), (13_001, 7, 2600)])
def test_chunking_changes_no_event(sizes):
    info, uv = ordinary_around_a_seizure(130, 1.0, 0.3)
    whole = events_of(info, cut(uv, (10**6,)))
    assert starts(whole, "suppression")[0].extra["background_known"]
    assert events_of(info, cut(uv, sizes)) == whole


def test_the_real_attenuations_fall_below_their_persons_background(chb09):
    episodes = [entry for entry in chb09 if any(label.text == "attenuation" for label in entry.labels)]
    found = [forced(case) for case in with_forced_alert(as_recorded(episodes, LeadIns(chb09)))]
    assert [chain(events) for events in found] == [["seizure", "suppression", "slow_activity"]] * 4
    assert all(starts(events, "suppression")[0].extra["background_known"] for events in found)


def test_hum_on_a_real_attenuation_is_not_taken_for_floating_leads(chb09):
    episodes = [entry for entry in chb09 if any(label.text == "attenuation" for label in entry.labels)]
    case = next(iter(with_forced_alert(as_recorded(episodes, LeadIns(chb09)))))
    wave = np.sin(2 * np.pi * 60 * np.arange(case.uv.shape[1]) / case.info.rate_hz)
    events = forced(replace(case, uv=case.uv + np.outer(np.linspace(100, 200, len(case.uv)), wave)))
    assert chain(events) == ["seizure", "suppression", "slow_activity"]
    assert not [event for event in events if "no EEG" in event.detail]


def test_that_persons_ordinary_eeg_after_the_same_seizures_raises_nothing(chb09):
    cases = with_forced_alert(ordinary_put_back(chb09, LeadIns(chb09)))
    assert [chain(forced(case)) for case in cases] == [["seizure"]] * 4


@pytest.mark.parametrize("with_background", [True, False])
def test_real_suppression_meets_the_clinical_rule_even_in_a_low_voltage_adult(shared, with_background):
    """A newborn's longest suppression follows a seizure of an adult whose ordinary EEG is about 4 µV."""
    adult = find_corpus(shared / "eeg" / "sub-PN00").entries
    case = next(ordinary_put_back(adult, LeadIns(adult)))
    newborn = open_recording(shared / "signals" / "burst-suppression.edf")
    pairs = tuple(p for p in Wiring(case.info.labels).pairs() if p in Wiring(newborn.info.labels).pairs())

    def derived(info, uv):
        montage = Wiring(info.labels).montage(pairs)
        return montage.derive(uv[list(montage.channels)])

    start_s, end_s = case.seizure_s
    cut_s = 0 if with_background else start_s
    suppressed = np.hstack([block.uv for block in newborn.blocks()])[:, 24 * 256 : 56 * 256]
    parts = [derived(case.info, case.uv[:, seconds(cut_s, end_s)]), derived(newborn.info, suppressed)]
    info = StreamInfo("test", RATE, pairs)  # 256 Hz played at 250 Hz changes no amplitude.
    events = forced(
        PostictalCase("", case.entry, info, joined(parts, RATE), (start_s - cut_s, end_s - cut_s), True)
    )
    (suppression,) = starts(events, "suppression")
    assert suppression.extra == {"basis": "amplitude", "background_known": with_background}
    assert suppression.onset == pytest.approx(end_s - start_s, abs=4)
