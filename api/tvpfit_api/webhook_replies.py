"""What a receiver's reply to a webhook asks of us: when to try again, and how long to leave its address alone."""

import random
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import NamedTuple

# The pauses between attempts: soon after a hiccup, and then for more than a day.
PAUSES = (2, 10, 60, 300, 1_800, 7_200, 18_000, 36_000, 36_000)
# Each is longer by up to this share, so that messages which failed together do not come back together.
_JITTER = 0.25
# A mistaken Retry-After must not keep a message for years.
_LONGEST_ASKED = 86_400
# These say that the receiver is under load. Unless it names a time, its other messages wait a minute at most.
_OVERLOADED = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.BAD_GATEWAY, HTTPStatus.GATEWAY_TIMEOUT)
_LONGEST_THROTTLE = 60


class Reply(NamedTuple):
    outcome: int | str  # the status, or why there was none
    retry_after: str = ""

    @property
    def is_success(self) -> bool:
        return isinstance(self.outcome, int) and 200 <= self.outcome < 300


class Wait(NamedTuple):
    """In seconds."""

    message: float
    address: float


def _seconds_asked(retry_after: str) -> float:
    """The header holds seconds or a date. Anything else asks for nothing."""
    if retry_after.isdecimal():
        return min(float(retry_after), _LONGEST_ASKED)
    try:
        date = parsedate_to_datetime(retry_after)
    except (ValueError, OverflowError):
        return 0
    left = date.replace(tzinfo=date.tzinfo or UTC) - datetime.now(UTC)
    return min(max(left.total_seconds(), 0), _LONGEST_ASKED)


def wait_after(reply: Reply, earlier_attempts: int) -> Wait:
    """For a failed attempt that is not the last."""
    planned = PAUSES[earlier_attempts]
    asked = _seconds_asked(reply.retry_after)
    pause = max(planned, asked) * random.uniform(1, 1 + _JITTER)
    if not asked and reply.outcome in _OVERLOADED:
        return Wait(pause, min(planned, _LONGEST_THROTTLE))
    return Wait(pause, asked)
