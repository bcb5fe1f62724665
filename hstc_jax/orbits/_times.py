"""Times in UTC, and the steps of a window. As in SGP4, every day has 86,400 seconds."""

import math
import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Self

import numpy as np
from dateutil.parser import isoparse

from hstc_jax._core.domains import Domain, between, check_number

MAX_STEPS = 1_000_000
_SHORTEST_DATE = 8  # ISO 8601 takes 2030 for a year, where half past eight may be meant
_YEARS = between(1957, 2200)
_MINUTES = Domain("positive, and 1,000,000 at most", 0, 1e6, includes_high=True)
_STEP = between(0.001, 86_400)


def parsed_time(name: str, given: Any) -> datetime:
    """ISO 8601, by its month or by its day of the year. The zone is left as it was given."""
    text = re.sub(r" UTC$| (?=[+-])", "", str(given).strip().upper())
    try:
        time = isoparse(text if len(text) >= _SHORTEST_DATE else "")
    except (ValueError, OverflowError):
        raise ValueError(
            f"{name} must be a time such as 2026-03-01T08:30:00Z, but it is {str(given)[:40]!r}"
        ) from None
    if not _YEARS.holds(time.year):
        raise ValueError(f"{name} must be in a year from 1957 to 2200, but it is {text}")
    return time


def in_utc(time: datetime) -> datetime:
    return time.replace(tzinfo=UTC) if time.tzinfo is None else time.astimezone(UTC)


def time_text(time: datetime) -> str:
    return time.isoformat().replace("+00:00", "Z")


@dataclass(frozen=True)
class Window:
    """`num_steps` times from `start`. Each stands for the `step` that it begins."""

    start: datetime
    step: timedelta
    num_steps: int

    @classmethod
    def lasting(cls, start: datetime, minutes: float, step_seconds: float) -> Self:
        step = timedelta(seconds=check_number("step_seconds", step_seconds, _STEP))
        length = timedelta(minutes=check_number("minutes", minutes, _MINUTES))
        count = max(1, math.ceil(length / step))
        if count > MAX_STEPS:
            raise ValueError(
                f"the window has {count:,} steps, and the limit is {MAX_STEPS:,}; give fewer "
                "minutes or a longer step"
            )
        return cls(start, step, count)

    @property
    def end(self) -> datetime:
        return self.start + self.num_steps * self.step

    def times(self, steps: np.ndarray) -> np.ndarray:
        return np.datetime64(self.start.replace(tzinfo=None)) + steps * np.timedelta64(self.step)
