"""What only the host's clock can tell: losses that a counter hides, outages, and the true rate.

No I/O, and no clock is read. Arrival time is never taken for sample time:

- After a silence, samples are held back briefly. If the backlog follows, it was a burst and nothing is lost.
- If it does not, the shortfall is lost, in whole turns of the board's counter.
- When the host itself was stalled, or the source runs fast, a silence proves nothing. The clock then only
  sizes a loss that the counter has seen.
"""

import math
from collections import deque
from dataclasses import dataclass, field, replace

from firmware_bridge.stream import LinkDown, Notice, Samples, StreamInfo, StreamItem

SILENT_S = 1.8
"""A silence this long gets its cause told, just ahead of the monitor's alarm at 2 s."""

_SUSPECT_S = 0.7  # bursts come up to half a second apart
_HOLD_S = 0.35
_LONGEST_HOLD_S = 1.5
_RATE_WINDOW_S = 60
_RATE_TOLERANCE = 0.03
_EMULATOR_RATIO = 4.5  # beyond any likely mistake in a declared rate


class RateMeter:
    """Samples a second over the last minute of flowing signal, and a `Notice` while that is far off."""

    def __init__(self, info: StreamInfo) -> None:
        self._info = info
        self._marks = deque([(0.0, 0)], maxlen=_RATE_WINDOW_S)
        self._elapsed_s, self._samples = 0.0, 0
        self._notice: Notice | None = None
        self.rate_hz: float | None = None
        self.fast = self.slow = False

    def add(self, elapsed_s: float, samples: int) -> list[StreamItem]:
        self._elapsed_s += elapsed_s
        self._samples += samples
        if self._elapsed_s - self._marks[-1][0] >= 1:
            self._marks.append((self._elapsed_s, self._samples))
        span_s = self._elapsed_s - self._marks[0][0]
        signal_s = (self._samples - self._marks[0][1]) / self._info.rate_hz
        if span_s <= 0 or (span_s < 2 and signal_s < 5):
            return []
        ratio = signal_s / span_s
        self.rate_hz = ratio * self._info.rate_hz
        if self._notice is None and abs(signal_s - span_s) > _RATE_TOLERANCE * span_s + _SUSPECT_S:
            self._notice = self._complain(ratio)
            items: list[StreamItem] = [self._notice]
        elif self._notice is not None and abs(ratio - 1) < _RATE_TOLERANCE:
            items = [Notice(self._notice.name, f"Samples come at {self.rate_hz:.0f} Hz again.", active=False)]
            self._notice = None
        else:
            items = []
        self.fast = self._notice is not None and ratio > 1
        self.slow = self._notice is not None and ratio < 1
        return items

    def withdraw(self) -> list[StreamItem]:
        return [Notice(self._notice.name, "The stream has changed.", active=False)] if self._notice else []

    def _complain(self, ratio: float) -> Notice:
        fact = f"Samples come at about {self.rate_hz:.0f} Hz, not the declared {self._info.rate_hz:g} Hz."
        cure = {"text": "Check --rate.", "frames": "Check the rate in the firmware."}.get(self._info.device)
        if ratio > (_EMULATOR_RATIO if cure else 1):
            return Notice("fast_source", f"{fact} That is normal for an emulator; times count signal.")
        return Notice("wrong_rate", f"{fact} Scores cannot be trusted. {cure or 'Check the board and link.'}")


@dataclass
class _Hold:
    """Samples that came after a silence, while it is open whether the rest will follow."""

    since_s: float
    usual_lag_s: float
    first_shortfall_s: float
    shortfall_s: float
    blocks: list[Samples] = field(default_factory=list)


class Timekeeper:
    """Passes on a board's items, across reconnections, with `lost_before` made true by the clock."""

    def __init__(self) -> None:
        self._info: StreamInfo | None = None
        self._meter: RateMeter | None = None
        self._wrap_samples = 1
        self._arrived_s: float | None = None
        self._stalled_s = -math.inf
        self._signal_s = 0.0
        self._lags: deque[tuple[float, float]] = deque(maxlen=32)
        self._hold: _Hold | None = None
        self._broken = False
        self._cause: str | None = None
        self._notices: set[str] = set()

    @property
    def measured_rate_hz(self) -> float | None:
        return self._meter.rate_hz if self._meter else None

    def connected(self, *, wrap_samples: int) -> None:
        self._wrap_samples = wrap_samples

    def host_stalled(self, now_s: float) -> None:
        self._stalled_s = now_s

    def silent(self, cause: str) -> list[StreamItem]:
        """Samples have stopped, though the board's counter may yet go on."""
        items = self.release()
        if cause != self._cause:
            self._cause = cause
            items.append(LinkDown(cause))
        return items

    def broken(self, cause: str) -> list[StreamItem]:
        """The counter has lost its thread, so the next samples carry the whole outage."""
        self._broken = True
        return self.silent(cause)

    def feed(self, items: list[StreamItem], now_s: float) -> list[StreamItem]:
        """Call this after every poll, also an empty one."""
        passed: list[StreamItem] = []
        blocks: list[Samples] = []
        for item in items:
            if isinstance(item, Samples):
                blocks.append(item)
            elif isinstance(item, Notice):
                passed += self._if_news(item)
            else:
                passed += self._arrive(blocks, now_s)
                passed += self.broken(item.cause) if isinstance(item, LinkDown) else self._describe(item)
                blocks = []
        passed += self._arrive(blocks, now_s)
        if self._hold and self._settled(self._hold, now_s):
            passed += self.release()
        return passed

    def _if_news(self, notice: Notice) -> list[StreamItem]:
        """A new session's decoder does not know what the last one has said."""
        if notice.active == (notice.name in self._notices):
            return []
        self._notices ^= {notice.name}
        return [notice]

    def _describe(self, info: StreamInfo) -> list[StreamItem]:
        if info == self._info:
            return []
        items = self.release() + (self._meter.withdraw() if self._meter else [])
        self._info, self._meter, self._broken = info, RateMeter(info), True
        return [*items, info]

    def _arrive(self, blocks: list[Samples], now_s: float) -> list[StreamItem]:
        if not blocks or self._info is None or self._meter is None:
            return []
        rate_hz = self._info.rate_hz
        samples = sum(block.lost_before + block.uv.shape[1] for block in blocks)
        silence_s = None if self._arrived_s is None else now_s - self._arrived_s
        self._arrived_s, self._cause = now_s, None
        self._signal_s += samples / ((self._meter.slow and self._meter.rate_hz) or rate_hz)
        lag_s = now_s - self._signal_s
        notices: list[StreamItem] = []
        if silence_s is None or self._broken:
            if silence_s is not None:
                fresh_s = 0.1 if self._meter.fast else min(samples / rate_hz, 0.5)
                blocks[0] = replace(blocks[0], lost_before=max(1, round((silence_s - fresh_s) * rate_hz)))
            self._broken = False
            self._lags.clear()
        elif self._meter.fast and silence_s >= SILENT_S:
            if now_s - self._stalled_s > silence_s:
                seen_s = sum(block.lost_before for block in blocks) / rate_hz
                blocks = self._add_loss(blocks, silence_s - seen_s, trust_clock=False)
        elif hold := self._hold or self._suspect(now_s, silence_s, lag_s):
            hold.shortfall_s = min(hold.shortfall_s, lag_s - hold.usual_lag_s)
            hold.blocks += blocks
            self._hold, blocks = hold, []
        else:
            notices = self._meter.add(silence_s, samples)
        self._lags.append((now_s, lag_s))
        return [*blocks, *notices]

    def _suspect(self, now_s: float, silence_s: float, lag_s: float) -> _Hold | None:
        if silence_s < _SUSPECT_S or not self._lags or (self._meter and self._meter.fast):
            return None
        usual_lag_s = min(lag for time_s, lag in self._lags if time_s >= self._lags[-1][0] - 0.7)
        shortfall_s = lag_s - usual_lag_s
        return _Hold(now_s, usual_lag_s, shortfall_s, shortfall_s) if shortfall_s >= _SUSPECT_S else None

    def _settled(self, hold: _Hold, now_s: float) -> bool:
        held_s = now_s - hold.since_s
        catching_up = hold.first_shortfall_s - hold.shortfall_s > 0.25 * held_s + 0.03
        return hold.shortfall_s < _SUSPECT_S or held_s >= (_LONGEST_HOLD_S if catching_up else _HOLD_S)

    def release(self) -> list[StreamItem]:
        """Hand over any samples that are held back, judged on what is known now."""
        hold, self._hold = self._hold, None
        if hold is None:
            return []
        if hold.shortfall_s < _SUSPECT_S:
            return [*hold.blocks]
        self._lags = deque([self._lags[-1]], maxlen=self._lags.maxlen)
        return [
            *self._add_loss(hold.blocks, hold.shortfall_s, trust_clock=self._stalled_s < hold.since_s - 1)
        ]

    def _add_loss(self, blocks: list[Samples], shortfall_s: float, *, trust_clock: bool) -> list[Samples]:
        """Put the turns of the counter where it jumped, or else where the silence was."""
        assert self._info is not None
        turns = math.floor(shortfall_s * self._info.rate_hz / self._wrap_samples + 0.3)
        place = next((index for index, block in enumerate(blocks) if block.lost_before), None)
        if turns > 0 and (trust_clock or place is not None):
            block = blocks[place or 0]
            blocks[place or 0] = replace(block, lost_before=block.lost_before + turns * self._wrap_samples)
        return blocks
