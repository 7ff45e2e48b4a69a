"""Finds channels that are neither flat nor swamped, and yet carry no EEG.

White noise under hum, leads that read alike and loops have marks that suppression lacks, and are found in
seconds. Signal that is too quiet, or that hums and is unrelated to the other leads, may be suppression.
It is only doubted, and that takes longer.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from edge.signal.activity import has_line, level_uv
from edge.signal.montage import Montage
from firmware_bridge.channels import hemisphere

# The public constants are also written into the C library, by `edge-embed`.
FOUND_S = 5
HELD_S = 12
HUM_UV = 7.0

NOISE_UV = 1.5
WHITE_RATIO = 1.45  # Real suppression is about five times as strong at 2 to 14 Hz as at 19 to 31 Hz.

ALIKE_UV = 0.25
ALIKE_SHARE = 0.2  # Of the channel's own level. At too low a gain, the differences are small as well.
STILL_ALIKE_RATIO = 2.0
FEWEST_ALIKE = 3  # Two among more are a bridge of paste.

QUIET_FOR_S = 40
QUIET_HEAD_START_S = 15  # Signal that is quiet from the first is doubted within a bedtime check.
LOUD_RATIO = 3.0  # A level of this many times `quiet_uv` is more than EEG reaches at a gain 24 times too low.
BURST_STEP = -20  # Two seconds of such activity, as in burst suppression, clear a doubt.
LONE_QUIET_RATIO = 0.5  # An electrode beside the reference is quiet too, so a lone channel must be quieter.
FAINT_RATIO = 0.2  # At 19 to 31 Hz, real EEG is under this share of `quiet_uv` for 1 second in 1000.
DEEP_RATIO = 0.35  # Under this share of `quiet_uv`, little is left but the amplifier's noise.
DEEP_HELD_S = 60

DRIFT_UV = 12.0  # Louder signal, such as a seizure, is never taken for drift.
AGREEMENT_MEMORY_S = 16
AGREEMENT_KNOWN = 0.4  # The share of that memory that must be filled, which takes 8 s.
# Chance moves an agreement by about 0.06, whatever the spectrum of the drift.
LONE_AGREEMENT = 0.17
EQUAL_SPREAD = 0.085
COPY_AGREEMENT = 0.95  # Two channels that agree better carry one signal, which may be drift.
FEWEST_PEERS = 3
ENOUGH_PEERS = 5  # With fewer, a lead on the head may have no neighbour, so its hum must stand out too.
LONE_HUM_RATIO = 4.0
UNRELATED_FOR_S = 10
UNRELATED_HELD_S = 30

LONGEST_LOOP_S = 5
_SEARCH_EVERY_S = 4
_SHORTEST_LOOP_S = 0.3  # A shorter one also repeats at a multiple of its length.
_PROBE_SAMPLES = 11  # The longest that NumPy correlates by its fast path.
_ONES = np.ones(_PROBE_SAMPLES)
_CANDIDATE_SHARE = 0.3
_LOOP_HELD_S = 5
# How closely a second must repeat an earlier one. A seizure, or a machine's rhythm over EEG, differs by more.
_MISMATCH_SHARE = 0.1
_MISMATCH_UV = 0.5

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Seconds:
    """Whole seconds of raw signal. Each array has the shape (channels or pairs, seconds, ...)."""

    uv: NDArray[np.float64]
    products: NDArray[np.float64]
    fast_products: NDArray[np.float64]
    """With the `band_waves` of `EEG_HZ`, and of `FAST_HZ`."""
    eeg_uv: NDArray[np.float64]
    fast_uv: NDArray[np.float64]
    pair_eeg_uv: NDArray[np.float64]
    pair_fast_uv: NDArray[np.float64]
    hum_uv: NDArray[np.float64]
    mostly_hum: Flags
    """The hum has over half of the power. Muscle can be as strong at 50 Hz, but is spread far wider."""

    @cached_property
    def hums(self) -> Flags:
        return self.hum_uv > HUM_UV


class Latch:
    """Turns evidence that comes and goes from second to second into a state that holds.

    Each row has a count between 0 and `most`. A row is set from reaching `set_at` until it is 0.
    """

    def __init__(self, rows: int, *, set_at: int, most: int, first: int = 0) -> None:
        self._set_at, self._most = set_at, most
        self._counts = np.full(rows, first)
        self._set = np.zeros(rows, bool)
        self.idle = not first
        """Every count is 0, so seconds with no step above 0 need not be pushed."""

    def push(self, steps: NDArray[np.int64], renewed: Flags | None = None) -> Flags:
        """Add steps of shape (rows, seconds). Returns which rows are set after each second.

        In the seconds that are `renewed`, a row that is already set goes back to `most`.
        """
        states = np.empty(steps.shape, bool)
        for second, step in enumerate(steps.T):
            self._counts = np.minimum(np.maximum(self._counts + step, 0), self._most)
            if renewed is not None:
                self._counts[self._set & renewed[:, second]] = self._most
            states[:, second] = self._set = self._counts >= np.where(self._set, 1, self._set_at)
        self.idle = not self._counts.any()
        return states


class NoEegFinder:
    """Call each method once for each run of seconds. `sound` marks what counts as evidence.

    Each returns the channels that it suspects in that very second, and those that it has settled on,
    or None if there are neither.
    """

    def __init__(self, montage: Montage, quiet_uv: float) -> None:
        channels = len(montage.channels)
        self._quiet_uv, self._loud_uv = quiet_uv, LOUD_RATIO * quiet_uv
        self._fewest_alike = 2 if channels < FEWEST_ALIKE else FEWEST_ALIKE
        self._members = montage.weights != 0
        sides = np.array([hemisphere(pair) or "" for pair in montage.pairs])
        # A pair is judged with the others on its side of the head. One that has no side is judged with all.
        self._peers = ((sides[:, None] == sides) | (sides[:, None] == "")).astype(np.float64)
        self._floating = Latch(channels, set_at=FOUND_S, most=HELD_S)
        self._alike = Latch(channels, set_at=FOUND_S, most=HELD_S)
        self._quiet = Latch(channels, set_at=QUIET_FOR_S, most=QUIET_FOR_S, first=QUIET_HEAD_START_S)
        self._deep = Latch(channels, set_at=DEEP_HELD_S, most=DEEP_HELD_S)
        self._unrelated = Latch(channels, set_at=UNRELATED_FOR_S, most=UNRELATED_HELD_S)
        self._agreement_state = np.zeros((1, channels, channels))

    def floating(self, seconds: Seconds, sound: Flags) -> tuple[Flags, Flags] | None:
        """Hum over nothing but faint white noise."""
        suspect = (seconds.eeg_uv < NOISE_UV) & seconds.hums & sound
        if suspect.any():
            suspect &= (seconds.eeg_uv < WHITE_RATIO * seconds.fast_uv) & (seconds.fast_uv < NOISE_UV)
            # A harmonic of the hum can alias into the fast band, and make a suppression look white.
            suspect &= ~has_line(seconds.fast_products)
        elif self._floating.idle:
            return None
        steps = np.where(suspect, 1, np.where(seconds.eeg_uv > self._loud_uv, -3, -1))
        return suspect, self._floating.push(steps * sound)

    def alike(self, seconds: Seconds, sound: Flags) -> tuple[Flags, Flags] | None:
        """Several channels that differ by no more than the amplifier's noise, whatever their polarity."""
        # Channels can be alike only if their levels are, which is far cheaper to test.
        ordered = np.sort(seconds.eeg_uv, axis=0)
        spread_uv = ordered[self._fewest_alike - 1 :] - ordered[: 1 - self._fewest_alike]
        if self._alike.idle and not (spread_uv < ALIKE_UV).any():
            return None
        products, eeg_uv = seconds.products.swapaxes(0, 1), seconds.eeg_uv.T[..., None]
        squares = eeg_uv**2 + eeg_uv.swapaxes(1, 2) ** 2 - 2 * np.abs(products @ products.swapaxes(1, 2))
        limit_uv = np.minimum(ALIKE_UV, ALIKE_SHARE * eeg_uv)
        # Each channel is near itself.
        suspect = ((squares < limit_uv**2).sum(axis=2) >= self._fewest_alike).T & sound
        if not suspect.any() and self._alike.idle:
            return None
        # A board that lies about crackles now and then, so it takes less to keep this fault than to find it.
        still = ((squares < (STILL_ALIKE_RATIO * limit_uv) ** 2).sum(axis=2) > 1).T & sound
        return suspect, self._alike.push(np.where(suspect, 1, -1) * sound, renewed=still)

    def unrelated(self, seconds: Seconds, sound: Flags) -> tuple[Flags, Flags] | None:
        """Mostly hum, over a signal that agrees with no other channel, or equally with all that hum.

        Drift can have the level and the spectrum of EEG. But on a head, near leads agree more than far ones.
        """
        humming = seconds.mostly_hum & seconds.hums & sound
        faint = humming & (seconds.eeg_uv < DRIFT_UV)
        if not (faint.any() or self._agreement_state.any()):
            return None
        agreement, known = self._agreement(seconds.products, faint, sound)
        peers = known & (np.abs(agreement) < COPY_AGREEMENT)
        count, best = peers.sum(axis=2).T, np.abs(agreement * peers).max(axis=2).T
        stands_out = seconds.hum_uv > LONE_HUM_RATIO * seconds.hum_uv.min(axis=0)
        lone = (best < LONE_AGREEMENT) & (count >= np.where(stands_out, FEWEST_PEERS, ENOUGH_PEERS))
        suspect = faint & (lone | _agree_equally(agreement, known))
        if not suspect.any() and self._unrelated.idle:
            return None
        return suspect, self._unrelated.push(np.where(suspect, 1, np.where(humming, -1, -3)) * sound)

    def _agreement(
        self, products: NDArray[np.float64], faint: Flags, sound: Flags
    ) -> tuple[NDArray[np.float64], Flags]:
        """How well each channel's phases have matched each other's, from -1 to 1, and where that is known.

        Both have the shape (seconds, channels, channels). Only seconds in which either was `faint` count.
        """
        waves = products.swapaxes(0, 1).reshape(*sound.shape[::-1], 2, -1)  # cosines, then sines
        sizes = np.maximum(np.hypot(waves[:, :, :1], waves[:, :, 1:]), np.finfo(float).tiny)
        phases = (waves / sizes).reshape(*waves.shape[:2], -1)
        both_sound, own = sound.T[:, :, None] & sound.T[:, None], np.eye(len(sound), dtype=bool)
        counted = both_sound & (faint.T[:, :, None] | faint.T[:, None])
        latest = counted * (phases @ phases.swapaxes(1, 2)) / waves.shape[3]
        share = 1 / AGREEMENT_MEMORY_S
        sums, self._agreement_state = lfilter([share], [1, share - 1], latest, 0, self._agreement_state)
        # A channel agrees wholly with itself, so its own sum is the share of the memory that is filled.
        filled = sums[:, own][..., None]
        weights = np.maximum(filled, filled.swapaxes(1, 2)).clip(min=AGREEMENT_KNOWN)
        return sums / weights, (filled > AGREEMENT_KNOWN) & both_sound & ~own

    def quiet(self, seconds: Seconds, sound: Flags) -> tuple[Flags, Flags] | None:
        """Most pairs on the channel's side of the head are quiet, or it is very quiet itself, and hums."""
        # Loud EEG at too low a gain is as strong as low-voltage EEG, but lacks its fast activity.
        faint = seconds.pair_fast_uv < FAINT_RATIO * self._quiet_uv
        low = seconds.pair_eeg_uv < np.where(faint, self._loud_uv, self._quiet_uv)
        lone = (seconds.eeg_uv < LONE_QUIET_RATIO * self._quiet_uv) & seconds.hums
        idle = self._quiet.idle and self._deep.idle
        if idle and not (low.any() or lone.any()):
            return None
        good = ~(self._members @ ~sound)
        counted = (lone | self._in_most_pairs(low, good)) & sound
        if idle and not counted.any():
            return None
        loud = self._in_most_pairs(seconds.pair_eeg_uv > self._loud_uv, good) & (
            seconds.eeg_uv > self._quiet_uv
        )
        # A seizure at too low a gain passes for low-voltage EEG. So after 5 s of next to nothing, all that
        # is not loud counts for a minute.
        deep = self._in_most_pairs(seconds.pair_eeg_uv < DEEP_RATIO * self._quiet_uv, good)
        steps = np.where(deep, DEEP_HELD_S // FOUND_S, np.where(loud, -DEEP_HELD_S // 2, -1))
        counted |= self._deep.push(steps * sound) & ~loud & sound
        # Ordinary EEG has faint seconds too, so they count towards a doubt, but are not suspect alone.
        suspect = counted & (lone | self._in_most_pairs(seconds.pair_eeg_uv < self._quiet_uv, good))
        return suspect, self._quiet.push(np.where(counted, 1, np.where(loud, BURST_STEP, -1)) * sound)

    def _in_most_pairs(self, met: Flags, good: Flags) -> Flags:
        """The channels that have a pair for which most of the good peers meet a test."""
        return np.asarray(self._members.T @ (self._peers @ (np.where(met, 1.0, -1.0) * good) > 0))


def _agree_equally(agreement: NDArray[np.float64], known: Flags) -> Flags:
    """Shape (channels, seconds): the channels that hum, if they all agree equally but for chance."""
    among = known & known.swapaxes(1, 2)
    # Chance moves Fisher's z equally at any agreement, so drift that the leads share changes nothing.
    z, count = np.arctanh(agreement.clip(-COPY_AGREEMENT, COPY_AGREEMENT) * among), among.sum(axis=(1, 2))
    squares = (z**2).sum(axis=(1, 2)) - z.sum(axis=(1, 2)) ** 2 / np.maximum(count, 1)
    equal = squares < (count - 2) * EQUAL_SPREAD**2  # Each agreement is there twice.
    return np.asarray(equal & (among.sum(axis=2) >= FEWEST_PEERS).T)


class LoopFinder:
    """Every few seconds, looks for the period in one channel. While that period holds, tests all of them."""

    def __init__(self, channels: int, waves: NDArray[np.float64]) -> None:
        """`waves` are the `band_waves` in which a second is compared with an earlier one."""
        self._waves, self._second = waves, len(waves)
        self._shortest = round(_SHORTEST_LOOP_S * self._second)
        self._longest = LONGEST_LOOP_S * (self._second + 1)
        self._history = self._longest + self._second
        self._earlier_uv = np.zeros((channels, 0))
        self._latch = Latch(channels, set_at=1, most=_LOOP_HELD_S)
        self._seconds = self._period = 0

    def push(
        self, uv: NDArray[np.float64], ends: list[int], eeg_uv: NDArray[np.float64], sound: NDArray[np.bool_]
    ) -> NDArray[np.bool_]:
        """Which channels are looped, as (channels, seconds).

        `uv` has NaN for missing values, and its seconds end at the columns `ends`. `eeg_uv` is the level of
        each channel and second, and `sound` says which have no other fault.
        """
        looped = np.zeros(eeg_uv.shape, bool)
        for column, end in enumerate(ends):
            self._seconds += 1
            if self._latch.idle:
                turn, wait = divmod(self._seconds, _SEARCH_EVERY_S)
                if wait or not len(rows := np.flatnonzero(sound[:, column])):
                    continue
                self._period = self._likeliest_period(self._history_uv(uv, end, rows[turn % len(rows)]))
                if not self._period:
                    continue
            repeats = self._repeats(self._history_uv(uv, end), eeg_uv[:, column]) & sound[:, column]
            looped[:, column] = self._latch.push(np.where(repeats, 1, -1)[:, None])[:, 0]
        self._earlier_uv = self._history_uv(uv, uv.shape[1])
        return looped

    def _history_uv(
        self, uv: NDArray[np.float64], end: int, rows: int | slice = slice(None)
    ) -> NDArray[np.float64]:
        """A copy of the samples that lead up to this column of the block."""
        start = end - self._history
        earlier = self._earlier_uv[rows, start:] if start < 0 else uv[rows, :0]
        return np.concatenate([earlier, uv[rows, max(0, start) : end]], axis=-1)

    def _likeliest_period(self, uv: NDArray[np.float64]) -> int:
        """The lag at which one channel's latest samples best match earlier ones, or 0 if they do not."""
        steps = uv[1:] - uv[:-1]
        steps[np.isnan(steps)] = 0
        earlier = steps[self._second - _PROBE_SAMPLES - 1 : -self._shortest]
        # Up to a constant, the squared distance from the probe to each earlier stretch.
        distance = np.correlate(earlier * earlier, _ONES) - np.correlate(earlier, 2 * steps[-_PROBE_SAMPLES:])
        lag = self._shortest + len(distance) - 1 - int(distance.argmin())
        latest = steps[-self._shortest :]
        change = latest - steps[-self._shortest - lag : -lag]
        return lag if change @ change < _CANDIDATE_SHARE * (latest @ latest) else 0

    def _repeats(self, uv: NDArray[np.float64], eeg_uv: NDArray[np.float64]) -> NDArray[np.bool_]:
        change = uv[:, -self._second :] - uv[:, -self._period - self._second : -self._period]
        missing = np.isnan(change)
        change[missing] = 0
        close = level_uv(change @ self._waves) < np.minimum(_MISMATCH_SHARE * eeg_uv, _MISMATCH_UV)
        # The window hides both ends of the second, so most of it must be there.
        return np.asarray(close & (missing.sum(axis=1) < self._second / 4))
