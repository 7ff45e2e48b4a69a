"""The state machine alone, on made-up seconds."""

from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.detection import Settings
from edge.detection.convulsion import Evidence
from edge.detection.episode.evidence import Observation
from edge.detection.episode.machine import CONDITIONS, TRANSITIONS, Cue, EpisodeStateMachine
from edge.detection.episode.memory import EpisodeState
from edge.detection.epochs import Epoch, Excess
from edge.events import OpenConditions, Priority, State
from firmware_bridge.errors import InputError
from tests.edge.detection.helpers import chain, check_pairing, ends, starts

ICTAL = Epoch(False, 200, 40)
EPOCHS = {
    "seizure": ICTAL,
    "unscored seizure": ICTAL,
    "movement": ICTAL,
    "buried": Epoch(False, 3000, 600),
    "convulsion": None,
    "lost": None,
    "normal": Epoch(False, 30, 3),
    "slow": Epoch(False, 50, 3),
    "quiet": Epoch(True, 1, 0.5),
    "attenuated": Epoch(False, 12, 5),
    "low voltage": Epoch(False, 8, 1),
    "muscle": Epoch(False, 45, 90),
    "blind": None,
    "below background": Epoch(False, 12, 5, slow_ratio=0.4, alpha_ratio=0.4),
    "ordinary": Epoch(False, 14, 5, slow_ratio=1.1, alpha_ratio=1),
    "ordinary under 10 µV": Epoch(True, 1.5, 1, slow_ratio=1.1, alpha_ratio=1),
    "awake after sleep": Epoch(False, 8, 4, slow_ratio=0.3, alpha_ratio=1),
    "awake with muscle": Epoch(False, 20, 40, slow_ratio=1.5, alpha_ratio=2),
}
EXCESS = {
    "seizure": Excess(5, 4),
    "unscored seizure": Excess(5, 4),
    "slow": Excess(2.5, 0.9),
    "loud slowing": Excess(4, 1.1),
    "normal": Excess(1, 1),
    "ordinary": Excess(1, 1),
    "ordinary under 10 µV": Excess(1, 1),
    "awake after sleep": Excess(0.4, 1),
}
EPOCHS["loud slowing"] = Epoch(False, 160, 5)
SUPPRESSED = ("quiet", "attenuated", "low voltage", "below background")
# The slow-onset model calls ordinary low-voltage EEG suppressed too.
NOT_SLOW = (*SUPPRESSED, "ordinary", "ordinary under 10 µV", "awake after sleep")


def play(*stretches, model=True, score_lag_s=8, **limits):
    """The model answers by the majority of its 10 s, and the seizure score lags behind the signal."""
    conditions = OpenConditions()
    machine = EpisodeStateMachine(conditions, Settings(**limits), 5.0 if model else None)
    kinds = [kind for kind, length_s in stretches for _ in range(length_s)]
    for t, kind in enumerate(kinds, 1):
        window = kinds[max(0, t - 10) : t]
        scored = not {"blind", "lost", "convulsion"} & set(window)
        high = "seizure" in kinds[max(0, t - score_lag_s) : t]
        if scored and high != machine.awaits_score_fall:
            machine.seizure_found(t, t - 1) if high else machine.score_fell(t, t - score_lag_s)
        slow = sum(each in NOT_SLOW for each in window) < 5 if model and scored else None
        if convulsing := kind == "convulsion" or "buried" in kinds[max(0, t - 4) : t]:
            machine.seizure_found(t, t - 1, Evidence.SHAKING)
        if kind == "lost":
            machine.watch(t)
        machine.observe(
            Observation(t, EPOCHS[kind], slow, scored, high and scored, EXCESS.get(kind), convulsing)
        )
    machine.finish(len(kinds))
    events = conditions.finish(len(kinds))
    check_pairing(events)
    return events


SEIZURE = ("seizure", 40)
WHOLE_CHAIN = ["seizure", "suppression", "prolonged_suppression", "slow_activity"]


@pytest.mark.parametrize(
    ("kind", "basis", "priority"),
    [("quiet", "amplitude", Priority.HIGH), ("attenuated", "attenuation", Priority.MEDIUM)],
)
def test_each_basis_gives_the_chain_with_true_times(kind, basis, priority):
    events = play(SEIZURE, (kind, 70), ("slow", 60))
    assert chain(events) == WHOLE_CHAIN
    (suppression,), (prolonged,) = starts(events, "suppression"), starts(events, "prolonged_suppression")
    (slow,) = starts(events, "slow_activity")
    assert (suppression.onset, suppression.extra["basis"]) == (40, basis)
    assert (prolonged.t, prolonged.priority, prolonged.extra["basis"]) == (90, priority, basis)
    assert (slow.onset, slow.extra["duration_s"]) == pytest.approx((110, 70), abs=0.5)
    assert ends(events, "suppression")[0].extra["duration_s"] == slow.extra["duration_s"]
    assert not any(event.extra.get("unresolved") for event in events)


@pytest.mark.parametrize(
    ("stretches", "name", "seen_s"),
    [
        ((SEIZURE, ("quiet", 60), ("slow", 6)), "suppression", 60),
        ((SEIZURE, ("attenuated", 60), ("slow", 6), ("blind", 70)), "suppression", 60),
        ((SEIZURE, ("loud slowing", 20)), "seizure", 40),
        ((SEIZURE, ("loud slowing", 60)), "seizure", 40),
        ((SEIZURE,), "seizure", 40),
    ],
)
def test_an_unresolved_end_counts_only_the_time_that_showed_the_condition(stretches, name, seen_s):
    (end,) = ends(play(*stretches), name)
    assert (end.extra["unresolved"], end.extra["duration_s"]) == (True, seen_s)


@pytest.mark.parametrize("second", ["seizure", "convulsion"])
def test_an_open_alert_that_no_longer_shows_itself_does_not_hide_the_next_seizure(second):
    events = play(("seizure", 10), ("slow", 25), (second, 20))
    first, again = starts(events, "seizure")
    assert (again.t, again.extra["resumed"], ends(events, "seizure")[0].extra["unresolved"]) == (
        36,
        True,
        True,
    )
    assert "resumed" not in first.extra


def test_a_brief_pause_in_a_convulsion_raises_nothing_new():
    assert chain(play(("buried", 20), ("slow", 14), ("buried", 20))) == ["seizure"]


@pytest.mark.parametrize("kind", ["quiet", "below background"])
def test_the_suppression_after_a_buried_seizure_is_not_taken_for_its_level(kind):
    assert chain(play(("buried", 40), (kind, 70))) == WHOLE_CHAIN[:3]


@pytest.mark.parametrize("kind", ["quiet", "attenuated"])
def test_the_models_delay_does_not_make_47_s_prolonged(kind):
    assert chain(play(SEIZURE, (kind, 47), ("slow", 30))) == ["seizure", "suppression", "slow_activity"]


@pytest.mark.parametrize(
    "kind", ["ordinary", "ordinary under 10 µV", "awake after sleep", "awake with muscle"]
)
def test_the_wearers_ordinary_eeg_after_a_seizure_sounds_nothing(kind):
    events = play(SEIZURE, (kind, 120))
    assert chain(events) == ["seizure"]
    assert [event.event for event in events if event.priority is not Priority.LOW] == ["seizure"]


@pytest.mark.parametrize(
    ("kind", "known", "priority", "warned"),
    [
        ("below background", True, Priority.MEDIUM, False),
        ("attenuated", False, Priority.LOW, True),
        ("quiet", False, Priority.MEDIUM, False),
    ],
)
def test_a_suppression_says_whether_the_background_was_known(kind, known, priority, warned):
    events = play(SEIZURE, (kind, 70))
    (suppression,), (prolonged,) = starts(events, "suppression"), starts(events, "prolonged_suppression")
    assert suppression.priority is priority
    for event in (suppression, prolonged):
        assert event.extra["background_known"] is known
        assert ("background is not known" in event.detail) is warned


def test_a_return_to_a_low_voltage_background_ends_it_though_the_model_misses_it():
    events = play(SEIZURE, ("below background", 35), ("ordinary", 60))
    assert chain(events) == ["seizure", "suppression", "slow_activity"]
    assert starts(events, "slow_activity")[0].onset == 75


def test_low_voltage_without_a_seizure_raises_nothing():
    assert not play(("normal", 20), ("quiet", 200), ("slow", 30))


def test_low_voltage_that_was_there_before_the_alert_is_no_suppression():
    conditions = OpenConditions()
    machine = EpisodeStateMachine(conditions, Settings(), 5.0)
    machine.seizure_found(0, 0, earlier=[EPOCHS["quiet"]] * 10)
    machine.score_fell(0, 0)
    for t in range(1, 200):
        machine.observe(Observation(t, EPOCHS["quiet"], False))
    assert chain(conditions.take()) == ["seizure"]


@pytest.mark.parametrize(("pause_s", "raised"), [(28, True), (33, False)])
def test_suppression_must_begin_within_30_s_of_the_end(pause_s, raised):
    assert bool(starts(play(SEIZURE, ("ordinary", pause_s), ("quiet", 40)), "suppression")) == raised


def test_the_deadline_for_suppression_is_postponed_while_the_amplitude_is_ictal():
    events = play(SEIZURE, ("unscored seizure", 45), ("slow", 20), ("quiet", 30))
    assert starts(events, "suppression")[0].onset == 105


def test_a_shallow_fall_is_no_attenuation_whatever_the_model_says():
    assert chain(play(SEIZURE, ("attenuated", 70), attenuation_fall=20)) == ["seizure"]


def test_a_deep_fall_is_no_attenuation_unless_the_model_agrees():
    assert chain(play(SEIZURE, ("normal", 70))) == ["seizure"]
    assert chain(play(SEIZURE, ("attenuated", 70), model=False)) == ["seizure"]


def test_pauses_between_the_last_jerks_do_not_date_the_onset():
    jerks = [("quiet", 2), ("seizure", 1)] * 4
    assert starts(play(SEIZURE, *jerks, ("quiet", 30)), "suppression")[0].onset == 52


@pytest.mark.parametrize("model", [True, False])
def test_brief_artefact_does_not_end_it(model):
    events = play(SEIZURE, *[("quiet", 15), ("movement", 4)] * 3, ("quiet", 13), ("slow", 30), model=model)
    assert chain(events) == WHOLE_CHAIN
    assert starts(events, "prolonged_suppression")[0].priority is Priority.HIGH
    assert starts(events, "slow_activity")[0].onset == 110


def test_prolonged_attenuation_escalates_once_the_clinical_rule_mostly_holds():
    events = play(SEIZURE, ("attenuated", 40), ("quiet", 60))
    assert [e.priority for e in starts(events, "prolonged_suppression")] == [Priority.MEDIUM, Priority.HIGH]


def test_suppression_that_comes_back_after_a_long_movement_is_raised_again():
    events = play(SEIZURE, ("quiet", 20), ("slow", 9), ("quiet", 70))
    assert chain(events) == ["seizure", "suppression", "slow_activity", *WHOLE_CHAIN[1:3]]


def test_a_return_too_faint_for_the_model_still_ends_it():
    (slow,) = starts(play(SEIZURE, ("quiet", 30), ("low voltage", 60)), "slow_activity")
    assert (slow.onset, slow.extra["evidence"]) == (70, "amplitude")


def test_a_faint_return_is_not_called_prolonged_while_it_is_being_confirmed():
    assert "prolonged_suppression" not in chain(play(SEIZURE, ("quiet", 40), ("low voltage", 60)))


def test_a_second_seizure_ends_suppression_and_can_have_its_own():
    events = play(SEIZURE, ("quiet", 30), SEIZURE, ("quiet", 60), ("slow", 20))
    assert chain(events) == ["seizure", "suppression", *WHOLE_CHAIN]
    assert [end.extra["duration_s"] for end in ends(events, "suppression")] == [30, 60]


def test_slow_waves_that_raise_the_seizure_score_still_mark_the_return():
    events = play(SEIZURE, ("quiet", 30), ("slow", 6), ("seizure", 1))
    assert chain(events) == ["seizure", "suppression", "slow_activity", "seizure"]
    assert starts(events, "slow_activity")[0].onset == 70


def test_a_score_that_stays_up_cannot_hide_suppression():
    events = play(SEIZURE, ("quiet", 70), score_lag_s=500)
    assert starts(events, "suppression")[0].t == 50
    assert ends(events, "seizure")[0].extra["duration_s"] == 40


def test_blindness_is_said_and_is_never_suppression():
    events = play(SEIZURE, ("slow", 12), ("blind", 100), ("slow", 60))
    assert chain(events) == ["seizure"]
    assert "too few pairs" in starts(events, "postictal_unjudged")[0].extra["cause"]


def test_muscle_is_said_and_does_not_use_up_the_30_s():
    events = play(SEIZURE, ("muscle", 50), ("quiet", 20))
    (unjudged,) = starts(events, "postictal_unjudged")
    assert (unjudged.priority, unjudged.extra["cause"]) == (Priority.MEDIUM, "muscle artefact covers the EEG")
    assert starts(events, "suppression")[0].onset == 90


def test_muscle_is_not_taken_for_the_return():
    events = play(SEIZURE, ("quiet", 20), ("muscle", 25), ("quiet", 25), ("slow", 20))
    assert chain(events) == WHOLE_CHAIN


def test_a_gap_in_suppression_is_counted_and_declared():
    events = play(SEIZURE, ("quiet", 20), ("blind", 20), ("quiet", 30), ("slow", 20))
    assert chain(events) == WHOLE_CHAIN
    extra = starts(events, "slow_activity")[0].extra
    assert (extra["duration_s"], extra["unjudged_s"]) == (70, 20)


def test_a_return_during_a_gap_is_not_called_prolonged():
    events = play(SEIZURE, ("quiet", 20), ("blind", 40), ("slow", 30))
    assert chain(events) == ["seizure", "suppression", "slow_activity"]
    assert "uncertain" in starts(events, "slow_activity")[0].detail


@pytest.mark.parametrize(("before", "name"), [([], "seizure"), ([("quiet", 20)], "suppression")])
def test_what_is_long_unseen_ends_unresolved_and_never_becomes_prolonged(before, name):
    events = play(SEIZURE, *before, ("blind", 900), ("quiet", 100))
    (end,) = ends(events, name)
    assert end.extra["unresolved"]
    assert end.t <= 121
    assert not any(event.event.startswith("prolonged") for event in events)


def test_leads_put_back_after_a_convulsion_can_still_show_suppression():
    assert starts(play(SEIZURE, ("blind", 120), ("quiet", 30)), "suppression")[0].onset == 160


def test_a_seizure_is_prolonged_at_five_minutes_and_not_by_the_scores_lag():
    assert starts(play(("seizure", 320)), "prolonged_seizure")[0].t == 300
    assert not starts(play(("seizure", 280), ("slow", 60)), "prolonged_seizure")


@pytest.mark.parametrize("between", ["normal", "quiet"])
@pytest.mark.parametrize(("lull_s", "onsets"), [(12, [0]), (88, [0]), (91, [])])
def test_seizures_less_than_90_s_apart_count_from_the_first_onset(between, lull_s, onsets):
    events = play(("seizure", 240), (between, lull_s), ("seizure", 240))
    prolonged = starts(events, "prolonged_seizure")
    assert [event.onset for event in prolonged] == onsets
    assert [event.t for event in prolonged] == pytest.approx([max(300, 241 + lull_s)] * len(onsets), abs=1.5)


@pytest.mark.parametrize(("lull_s", "prolonged"), [(120, True), (130, False)])
def test_after_an_unresolved_end_the_lull_counts_from_that_end(lull_s, prolonged):
    assert bool(starts(play(("seizure", 240), ("slow", lull_s), SEIZURE), "prolonged_seizure")) is prolonged


def test_a_seizure_ends_at_once_when_the_eeg_is_back_near_the_background():
    (end,) = ends(play(SEIZURE, ("normal", 60)), "seizure")
    assert (end.t, "unresolved" in end.extra) == (48, False)
    assert end.extra["duration_s"] == pytest.approx(40, abs=3)


def test_a_seizure_goes_on_while_its_amplitude_does_though_the_score_has_fallen():
    events = play(SEIZURE, ("unscored seizure", 860), ("attenuated", 70))
    assert chain(events) == ["seizure", "prolonged_seizure", *WHOLE_CHAIN[1:3]]
    assert starts(events, "prolonged_seizure")[0].t == 300
    assert ends(events, "seizure")[0].extra["duration_s"] == 900


@pytest.mark.parametrize("kind", ["slow", "loud slowing", "awake with muscle"])
def test_postictal_eeg_that_stays_loud_is_unresolved_and_never_prolonged(kind):
    events = play(SEIZURE, (kind, 600))
    (end,) = ends(events, "seizure")
    assert (chain(events), end.t, end.extra["unresolved"]) == (["seizure"], 77, True)


def test_a_convulsion_with_no_eeg_is_prolonged_and_its_suppression_is_found():
    events = play(("convulsion", 320), ("quiet", 70))
    assert chain(events) == ["seizure", "prolonged_seizure", *WHOLE_CHAIN[1:3]]
    assert starts(events, "seizure")[0].extra == {"evidence": "shaking"}


@pytest.mark.parametrize(("quiet_s", "raised"), [(24, []), (26, WHOLE_CHAIN[1:2]), (70, WHOLE_CHAIN[1:3])])
def test_with_no_seizure_seen_a_suppression_must_last_25_s(quiet_s, raised):
    events = play(("lost", 20), ("quiet", quiet_s), ("blind", 20))
    assert chain(events) == raised
    assert all("No seizure was seen" in event.detail for event in starts(events, "suppression"))


@pytest.mark.parametrize(
    "kind", ["attenuated", "ordinary", "ordinary under 10 µV", "awake after sleep", "blind"]
)
def test_a_watch_raises_nothing_without_a_deep_fall_from_the_background(kind):
    assert not play(("lost", 20), (kind, 120))


def test_many_short_seizures_count_as_one():
    events = play(*[("seizure", 30), ("normal", 40)] * 5)
    assert [(event.onset, event.t) for event in starts(events, "prolonged_seizure")] == [(0, 300)]


@pytest.mark.parametrize(("seen_s", "prolonged"), [(20, True), (120, False)])
def test_a_lull_counts_only_from_when_it_could_be_seen(seen_s, prolonged):
    events = play(("seizure", 100), ("blind", 200), ("normal", seen_s), ("seizure", 30))
    assert bool(starts(events, "prolonged_seizure")) is prolonged


@pytest.mark.parametrize(("active_s", "onset_s"), [(0, 40), (20, 160)])
def test_a_suppression_that_is_seen_again_after_long_blindness_counts_on(active_s, onset_s):
    events = play(SEIZURE, ("quiet", 20), ("blind", 80), ("slow", active_s), ("quiet", 60))
    (prolonged,) = starts(events, "prolonged_suppression")
    assert (prolonged.onset, prolonged.priority) == (onset_s, Priority.HIGH)
    assert prolonged.extra.get("resumed", False) is (not active_s)


def test_attenuation_that_never_lifts_is_given_up():
    (end,) = ends(play(SEIZURE, ("attenuated", 900)), "suppression")
    assert (end.t, end.extra["unresolved"]) == (641, True)


def test_clinical_suppression_is_never_given_up():
    assert ends(play(SEIZURE, ("quiet", 900)), "suppression")[0].t == 940


def test_a_seizure_can_begin_in_every_other_state():
    assert TRANSITIONS.keys() == CONDITIONS.keys() == set(EpisodeState)
    for state in set(EpisodeState) - {EpisodeState.SEIZURE}:
        assert TRANSITIONS[state][Cue.SEIZURE_FOUND] is EpisodeState.SEIZURE


def test_a_score_that_stays_high_through_suppression_raises_a_new_alarm_only_after_it():
    events = play(SEIZURE, ("quiet", 70), ("slow", 30), score_lag_s=500)
    assert chain(events) == [*WHOLE_CHAIN, "seizure"]


def test_a_score_that_rises_over_a_suppressed_eeg_is_no_seizure():
    conditions = OpenConditions()
    machine = EpisodeStateMachine(conditions, Settings(), 5.0)
    machine.seizure_found(0, 0, earlier=[ICTAL] * 10)
    machine.score_fell(0, 0)
    for t in range(1, 60):
        machine.observe(Observation(t, EPOCHS["quiet"], False))
        if t >= 20:
            machine.seizure_found(t + 0.5, t - 5)
    assert chain(conditions.take()) == WHOLE_CHAIN[:3]


@pytest.mark.parametrize("change", [{"suppression_share": 80}, {"suppression_uv": 0}, {"risen_s": "20"}])
def test_a_senseless_limit_is_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        replace(Settings(), **change)


STRETCHES = st.lists(st.tuples(st.sampled_from(list(EPOCHS)), st.integers(1, 70)), max_size=14)


@settings(max_examples=150)
@given(STRETCHES, st.booleans(), st.integers(1, 30))
def test_every_start_has_one_end_and_order_holds(stretches, model, score_lag_s):
    events = play(SEIZURE, *stretches, model=model, score_lag_s=score_lag_s)
    opened, previous = set(), None
    for event in events:
        (opened.add if event.state is State.START else opened.remove)(event.event)
        assert len(opened & {"seizure", "suppression", "slow_activity"}) <= 1
        assert all(name.removeprefix("prolonged_") in opened for name in opened)
        if event.state is State.START and event.event == "slow_activity":
            assert (previous.event, previous.state) == ("suppression", State.END)
            assert event.onset == pytest.approx(previous.onset + event.extra["duration_s"])
        if event.state is State.START and event.event == "prolonged_suppression":
            assert event.t - event.onset >= 50
        previous = event


@given(STRETCHES)
def test_nothing_but_a_low_signal_is_called_suppression(stretches):
    assert "suppression" not in chain(
        play(SEIZURE, *(each for each in stretches if each[0] not in SUPPRESSED))
    )
