"""A phone service's quota, and who may spend the last of it. It does no I/O and reads no clock."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from enum import Enum

USUAL_DAILY_LIMIT = 250
"""That of a free ntfy account. Reserves are shares of this at most, so a large quota is not held idle."""
_CLOCK_MARGIN = timedelta(minutes=2)
"""If the service's clock were behind, yesterday's spent quota would be taken for today's."""


class Claim(Enum):
    """How much a message matters. The value is the share of the quota that it must leave for others."""

    NEW_ABOUT_THE_WEARER = 0.0
    """Always tried, even if the quota seems spent."""
    MORE_ABOUT_THE_WEARER = 0.04
    NEW_EQUIPMENT_ALARM = 0.2
    ROUTINE = 0.3


@dataclass(frozen=True)
class Quota:
    limit: int
    remaining: int
    renewed_at: datetime

    @classmethod
    def daily(cls, now: datetime, *, limit: int, remaining: int) -> "Quota":
        """One that is renewed at the next midnight UTC."""
        tomorrow = now.astimezone(UTC).date() + timedelta(days=1)
        return cls(limit, remaining, datetime.combine(tomorrow, time(), UTC))

    def holds_at(self, now: datetime) -> bool:
        return now < self.renewed_at + _CLOCK_MARGIN

    def allows(self, claim: Claim) -> bool:
        reserve = math.ceil(claim.value * min(self.limit, USUAL_DAILY_LIMIT))
        return claim is Claim.NEW_ABOUT_THE_WEARER or self.remaining > reserve

    @property
    def renewal(self) -> str:
        """When it is renewed, in local time."""
        return f"{self.renewed_at.astimezone():%H:%M on %d %b}"
