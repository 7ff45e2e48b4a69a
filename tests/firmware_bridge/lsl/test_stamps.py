import numpy as np
import pytest

from firmware_bridge.lsl import StampedLosses

RATE_HZ = 250
NUMBERS = np.arange(60 * RATE_HZ)
EXACT_S = 5000 + NUMBERS / RATE_HZ


def losses(stamps_s, arrivals_s, dropped=()):
    """Polls ten times a second. Returns each loss by the sample after it, and the longest hold."""
    kept = np.setdiff1d(NUMBERS, dropped)
    finder, blocks, held_s = StampedLosses(RATE_HZ, 1), [], 0.0
    polls = np.ceil(arrivals_s[kept] * 10)
    for poll in np.arange(polls[0], polls[-1] + 14):
        new = kept[polls == poll]
        for block in finder.feed(new[None].astype(float), stamps_s[new], poll / 10):
            blocks.append(block)
            held_s = max(held_s, poll / 10 - arrivals_s[int(block.uv[0, 0])])
    assert np.array_equal(np.concatenate([block.uv[0] for block in blocks]), kept)
    return {int(block.uv[0, 0]): block.lost_before for block in blocks if block.lost_before}, held_s


def sent_s(chunk, jitter_s):
    """When each sample is sent by a program that wakes late, by a random time, for each chunk."""
    due_s = EXACT_S[chunk - 1 :: chunk]
    late_s = np.random.default_rng(0).exponential(jitter_s, len(due_s))
    return np.repeat(np.maximum.accumulate(due_s + late_s), chunk)


def stamped_by_chunk(sent, chunk):
    """As liblsl stamps a chunk that is pushed without a time."""
    return sent - (chunk - 1 - NUMBERS % chunk) / RATE_HZ


@pytest.mark.parametrize("drift", [1, 1.001, 0.999])
def test_exact_stamps_give_each_loss_to_the_sample(drift):
    found, held_s = losses(EXACT_S * drift, EXACT_S, [100, 110, 111, *range(5000, 5200)])
    assert found == {101: 1, 112: 2, 5200: 200}
    assert held_s < 0.75


@pytest.mark.parametrize(
    ("chunk", "jitter_s"), [(1, 0.001), (10, 0.002), (12, 0.02), (50, 0.01), (250, 0.001)]
)
@pytest.mark.parametrize("by_chunk", [True, False])
def test_jitter_is_no_loss(chunk, jitter_s, by_chunk):
    sent = sent_s(chunk, jitter_s)
    assert losses(stamped_by_chunk(sent, chunk) if by_chunk else sent, sent)[0] == {}


def test_a_loss_is_found_through_jitter():
    sent = sent_s(10, 0.005)
    found, _ = losses(stamped_by_chunk(sent, 10), sent, range(5000, 5100))
    assert found == {5100: pytest.approx(100, abs=4)}


def test_a_sender_that_stalls_and_catches_up_has_lost_nothing():
    sent = sent_s(10, 0.001)
    sent[5000:5400] = sent[5400]
    assert losses(stamped_by_chunk(sent, 10), sent)[0] == {}


@pytest.mark.parametrize("jump_s", [-3600, -1, 3600, np.nan, np.inf])
def test_a_clock_that_is_set_is_no_loss(jump_s):
    assert losses(EXACT_S + np.where(NUMBERS >= 5000, jump_s, 0), EXACT_S)[0] == {}


def test_a_wrong_rate_is_left_to_the_rate_alarm():
    assert losses(2 * EXACT_S, 2 * EXACT_S)[0] == {}
