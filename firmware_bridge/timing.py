"""Uses arrival times to find what a board's counter cannot show: long losses, outages and the true rate.

It does no I/O and reads no clock. Data often arrive in bursts, so lateness alone is never counted as a loss:

- After a silence, samples are held back briefly. If the backlog follows, it was a burst and nothing is lost.
- If it does not, the missing time is counted as lost, rounded to whole periods of the board's counter.
- A silence proves nothing if the host itself stalled, or if the source runs faster than real time. Arrival
  times are then used only to correct the length of a loss that the counter has already shown.

The "lag" is the host's time less the duration of the signal received. A "shortfall" is a rise in the lag.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace

from firmware_bridge.boards import BOARDS
from firmware_bridge.stream import LinkDown, Notice, Samples, StreamInfo, StreamItem

SILENT_S = 1.8
"""After this long without samples the cause is reported, just before the monitor's alarm at 2 s."""

_LONGEST_JITTER_S = 0.7  # Harmless bursts arrive up to half a second apart.
_HOLD_S = 0.35
_LONGEST_HOLD_S = 1.5
_RATE_WINDOW_S = 60
_RATE_TOLERANCE = 0.03
_EMULATOR_RATIO = 4.5  # A source this much too fast is an emulator, not a mistake in the declared rate.


class RateMeter:
    """Measures the rate over the last minute, and gives a `Notice` while it is not the declared one."""

    def __init__(self, info: StreamInfo, rate_advice: str | None = None) -> None:
        self._info, self._rate_advice = info, rate_advice
        self._checkpoints = deque([(0.0, 0)], maxlen=_RATE_WINDOW_S)
        self._elapsed_s, self._samples = 0.0, 0
        self._notice: Notice | None = None
        self.rate_hz: float | None = None
        self.fast = self.slow = False

    def add(self, elapsed_s: float, samples: int) -> list[StreamItem]:
        self._elapsed_s += elapsed_s
        self._samples += samples
        if self._elapsed_s - self._checkpoints[-1][0] >= 1:
            self._checkpoints.append((self._elapsed_s, self._samples))
        span_s = self._elapsed_s - self._checkpoints[0][0]
        signal_s = (self._samples - self._checkpoints[0][1]) / self._info.rate_hz
        if span_s <= 0 or (span_s < 2 and signal_s < 5):
            return []
        ratio = signal_s / span_s
        self.rate_hz = ratio * self._info.rate_hz
        if self._notice is None and abs(signal_s - span_s) > _RATE_TOLERANCE * span_s + _LONGEST_JITTER_S:
            self._notice = self._rate_notice(ratio)
            items: list[StreamItem] = [self._notice]
        elif self._notice is not None and abs(ratio - 1) < _RATE_TOLERANCE:
            items = [Notice(self._notice.name, f"Samples come at {self.rate_hz:.0f} Hz again.", active=False)]
            self._notice = None
        else:
            items = []
        self.fast = self._notice is not None and ratio > 1
        self.slow = self._notice is not None and ratio < 1
        return items

    def end_notice(self) -> list[StreamItem]:
        return [Notice(self._notice.name, "The stream has changed.", active=False)] if self._notice else []

    def _rate_notice(self, ratio: float) -> Notice:
        fact = f"Samples come at about {self.rate_hz:.0f} Hz, not the declared {self._info.rate_hz:g} Hz."
        board = BOARDS.get(self._info.device)
        cure = board.rate_advice if board else self._rate_advice
        if ratio > (_EMULATOR_RATIO if cure else 1):
            return Notice(
                "fast_source", f"{fact} That is normal for an emulator; times are in seconds of signal."
            )
        return Notice("wrong_rate", f"{fact} Scores cannot be trusted. {cure or 'Check the board and link.'}")


@dataclass
class _HeldSamples:
    """Samples that arrived after a silence, kept until it is clear whether the backlog will follow."""

    since_s: float
    usual_lag_s: float
    first_shortfall_s: float
    shortfall_s: float
    blocks: list[Samples] = field(default_factory=list)


class GapEstimator:
    """Passes on a board's items, across reconnections, and corrects `lost_before` by arrival times."""

    def __init__(self, *, rate_advice: str | None = None) -> None:
        """`rate_advice` stands for a board's own, for a source that is not in the table of boards."""
        self._rate_advice = rate_advice
        self._info: StreamInfo | None = None
        self._meter: RateMeter | None = None
        self._wrap_samples = 1
        self._arrived_s: float | None = None
        self._stalled_s = -math.inf
        self._signal_s = 0.0
        self._lags: deque[tuple[float, float]] = deque(maxlen=32)
        self._hold: _HeldSamples | None = None
        self._counter_reset = False
        self._cause: str | None = None
        self._notices: set[tuple[str, str | None]] = set()
        self._battery_percent: float | None = None

    @property
    def measured_rate_hz(self) -> float | None:
        return self._meter.rate_hz if self._meter else None

    def connected(self, *, wrap_samples: int) -> None:
        self._wrap_samples = wrap_samples

    def host_stalled(self, now_s: float) -> None:
        self._stalled_s = now_s

    def went_silent(self, cause: str) -> list[StreamItem]:
        """Note that samples have stopped. The link is still open, so the board's counter may carry on."""
        items = self.release()
        if cause != self._cause:
            self._cause = cause
            items.append(LinkDown(cause))
        return items

    def disconnected(self, cause: str) -> list[StreamItem]:
        """Note that the board's counter will restart. The next samples report the whole outage as lost."""
        self._counter_reset = True
        return self.went_silent(cause)

    def feed(self, items: list[StreamItem], now_s: float) -> list[StreamItem]:
        """Return the items that can be passed on now. Call it after every poll, even an empty one."""
        passed: list[StreamItem] = []
        blocks: list[Samples] = []
        for item in items:
            if isinstance(item, Samples):
                blocks.append(item)
            elif isinstance(item, Notice):
                passed += self._unless_repeated(item)
            else:
                passed += self._add_blocks(blocks, now_s)
                passed += (
                    self.disconnected(item.cause) if isinstance(item, LinkDown) else self._set_layout(item)
                )
                blocks = []
        passed += self._add_blocks(blocks, now_s)
        if self._hold and self._is_decided(self._hold, now_s):
            passed += self.release()
        return passed

    def _unless_repeated(self, notice: Notice) -> list[StreamItem]:
        """Drop a notice that changes nothing. After a reconnection, the new decoder repeats earlier ones."""
        condition = (notice.name, notice.extra.get("subject"))
        is_news = notice.active != (condition in self._notices)
        if is_news:
            self._notices ^= {condition}
        if notice.battery_percent not in (None, self._battery_percent):
            self._battery_percent, is_news = notice.battery_percent, True
        return [notice] if is_news else []

    def _set_layout(self, info: StreamInfo) -> list[StreamItem]:
        if info == self._info:
            return []
        items = self.release() + (self._meter.end_notice() if self._meter else [])
        self._info, self._meter, self._counter_reset = info, RateMeter(info, self._rate_advice), True
        return [*items, info]

    def _add_blocks(self, blocks: list[Samples], now_s: float) -> list[StreamItem]:
        if not blocks or self._info is None or self._meter is None:
            return []
        rate_hz = self._info.rate_hz
        samples = sum(block.lost_before + block.uv.shape[1] for block in blocks)
        silence_s = None if self._arrived_s is None else now_s - self._arrived_s
        self._arrived_s, self._cause = now_s, None
        self._signal_s += samples / ((self._meter.slow and self._meter.rate_hz) or rate_hz)
        lag_s = now_s - self._signal_s
        notices: list[StreamItem] = []
        if silence_s is None or self._counter_reset:
            if silence_s is not None:
                fresh_s = 0.1 if self._meter.fast else min(samples / rate_hz, 0.5)
                blocks[0] = replace(blocks[0], lost_before=max(1, round((silence_s - fresh_s) * rate_hz)))
            self._counter_reset = False
            self._lags.clear()
        elif self._meter.fast and silence_s >= SILENT_S:
            if now_s - self._stalled_s > silence_s:
                seen_s = sum(block.lost_before for block in blocks) / rate_hz
                blocks = self._add_loss(blocks, silence_s - seen_s, trust_clock=False)
        elif hold := self._hold or self._hold_if_late(now_s, silence_s, lag_s):
            hold.shortfall_s = min(hold.shortfall_s, lag_s - hold.usual_lag_s)
            hold.blocks += blocks
            self._hold, blocks = hold, []
        else:
            notices = self._meter.add(silence_s, samples)
        self._lags.append((now_s, lag_s))
        return [*blocks, *notices]

    def _hold_if_late(self, now_s: float, silence_s: float, lag_s: float) -> _HeldSamples | None:
        if silence_s < _LONGEST_JITTER_S or not self._lags or (self._meter and self._meter.fast):
            return None
        usual_lag_s = min(lag for time_s, lag in self._lags if time_s >= self._lags[-1][0] - 0.7)
        shortfall_s = lag_s - usual_lag_s
        return (
            _HeldSamples(now_s, usual_lag_s, shortfall_s, shortfall_s)
            if shortfall_s >= _LONGEST_JITTER_S
            else None
        )

    def _is_decided(self, hold: _HeldSamples, now_s: float) -> bool:
        held_s = now_s - hold.since_s
        catching_up = hold.first_shortfall_s - hold.shortfall_s > 0.25 * held_s + 0.03
        return hold.shortfall_s < _LONGEST_JITTER_S or held_s >= (_LONGEST_HOLD_S if catching_up else _HOLD_S)

    def release(self) -> list[StreamItem]:
        """Return any samples that are held back, with the loss as it can be estimated now."""
        hold, self._hold = self._hold, None
        if hold is None:
            return []
        if hold.shortfall_s < _LONGEST_JITTER_S:
            return [*hold.blocks]
        self._lags = deque([self._lags[-1]], maxlen=self._lags.maxlen)
        return [
            *self._add_loss(hold.blocks, hold.shortfall_s, trust_clock=self._stalled_s < hold.since_s - 1)
        ]

    def _add_loss(self, blocks: list[Samples], shortfall_s: float, *, trust_clock: bool) -> list[Samples]:
        """Mark whole counter periods as lost: where the counter jumped, or else before the first block."""
        assert self._info is not None
        periods = math.floor(shortfall_s * self._info.rate_hz / self._wrap_samples + 0.3)
        place = next((index for index, block in enumerate(blocks) if block.lost_before), None)
        if periods > 0 and (trust_clock or place is not None):
            block = blocks[place or 0]
            blocks[place or 0] = replace(block, lost_before=block.lost_before + periods * self._wrap_samples)
        return blocks
