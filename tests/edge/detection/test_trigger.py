import numpy as np
import pytest

from edge.detection.trigger import Trigger, alarm_spans
from edge.model.card import Thresholds
from edge.model.inputs import Inputs


@pytest.mark.parametrize("seed", range(12))
def test_a_sweep_finds_the_alarms_that_the_trigger_finds_hop_by_hop(seed):
    rng, inputs = np.random.default_rng(seed), Inputs(hop_s=0.5)
    thresholds = Thresholds(0.6, 0.45, smoothing_s=rng.choice([0, 2, 5]), release_s=rng.choice([0, 5]))
    levels = rng.choice([0.1, 0.5, 0.9, np.nan], 200)
    probabilities = np.repeat(levels, rng.geometric(0.08, 200))
    probabilities += rng.uniform(-0.1, 0.1, len(probabilities))
    t = 10 + inputs.hop_s * np.arange(len(probabilities))
    trigger, spans, alarm_on = Trigger(thresholds, inputs), [], False
    for now_s, probability in zip(t.tolist(), probabilities.tolist(), strict=True):
        if (changed_s := trigger.update(now_s, probability, alarm_on=alarm_on)) is not None:
            if alarm_on:
                spans[-1] = (*spans[-1][:2], max(changed_s, spans[-1][1]))
            else:
                spans.append((changed_s, now_s, t[-1]))
            alarm_on = not alarm_on
    assert len(spans) > 5
    assert alarm_spans(t, probabilities, thresholds, inputs) == spans
    assert alarm_spans(t, probabilities * np.nan, thresholds, inputs) == []
