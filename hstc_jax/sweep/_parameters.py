"""A study's parameters, and the values, lists and ranges that a scenario gives them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hstc_jax._domains import Domain
from hstc_jax._text import unknown

MAX_GRID_POINTS = 100_000

Value = int | float | str
DECIBELS = Domain("between -300 and 300 dB", -300, 300, includes_low=True, includes_high=True)


def counting(least: int, most: int) -> Domain:
    return Domain(f"from {least} to {most:,}", least, most, includes_low=True, includes_high=True)


@dataclass(frozen=True)
class Parameter:
    label: str
    domain: Domain | None = None
    whole: bool = False
    choices: tuple[str, ...] = ()

    def parse(self, name: str, given: Any) -> Value | tuple[Value, ...]:
        """One value, or a tuple of them for an axis."""
        if hasattr(given, "tolist"):
            given = given.tolist()
        if isinstance(given, Mapping):
            given = _expand_range(name, given, self.whole)
        if not isinstance(given, list | tuple | range):
            return self.parse_one(name, given)
        if not 0 < len(given) <= MAX_GRID_POINTS:
            raise ValueError(f"{name} needs 1 to {MAX_GRID_POINTS:,} values, not {len(given):,}")
        values = tuple(self.parse_one(name, value) for value in given)
        if len(set(values)) < len(values):
            raise ValueError(f"{name} lists a value twice")
        return values

    def parse_one(self, name: str, given: Any) -> Value:
        if self.choices:
            if given not in self.choices:
                raise unknown(name, str(given), self.choices)
            return str(given)
        value = _number(name, given)
        if self.domain is not None and not self.domain.holds(value):
            wanted = self.domain.wanted.replace(
                "channel.from_db converts dB", f"{name}_db is in dB"
            )
            raise ValueError(f"{name} must be {wanted}, but it is {given}")
        if self.whole and value != round(value):
            raise ValueError(f"{name} must be a whole number, but it is {given}")
        return round(value) if self.whole else value


def _number(name: str, given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, int | float | np.integer | np.floating):
        raise ValueError(f"{name} must be a number, but it is {given!r}")
    try:
        return float(given)
    except OverflowError:
        raise ValueError(f"{name} is too large") from None


def _expand_range(name: str, given: Mapping[str, Any], whole: bool) -> list[float]:
    keys = ("start", "stop", "count", "step", "spacing")
    for key in given.keys() - set(keys):
        raise unknown(f"key in the range of {name}", str(key), keys)
    if not {"start", "stop"} <= given.keys() or ("count" in given) == ("step" in given):
        raise ValueError(f"the range of {name} needs start, stop, and either count or step")
    finite = Parameter("", Domain("finite"))
    start, stop = (float(finite.parse_one(f"{name}.{end}", given[end])) for end in keys[:2])
    spacing = Parameter("", choices=("linear", "log")).parse_one(
        "spacing", given.get("spacing", "linear")
    )
    if "step" in given:
        step = float(finite.parse_one(f"{name}.step", given["step"]))
        if step == 0 or (stop - start) / step < 0 or spacing == "log":
            raise ValueError(f"{name}.step must lead from start to stop, with linear spacing")
        steps = math.floor(min((stop - start) / step, 2.0**53) + 1e-9)
        given, stop = {"count": steps + 1}, start + steps * step
    size = Parameter("", counting(1, MAX_GRID_POINTS), whole=True)
    count = int(size.parse_one(f"the number of values of {name}", given["count"]))
    if spacing == "linear":
        values = np.linspace(start, stop, count)
    elif min(start, stop) <= 0:
        raise ValueError(f"a log range of {name} needs a positive start and stop")
    else:
        values = np.geomspace(start, stop, count)
        values = np.array(list(dict.fromkeys(values.round()))) if whole else values
    # 0.1 + 0.2 must come out as the 0.3 that users will select by.
    places = 12 - math.floor(math.log10(max(abs(start), abs(stop)) or 1))
    return [
        round(v, places) if spacing == "linear" else float(f"{v:.13g}") for v in values.tolist()
    ]


def require(given: Mapping[str, Any], *alternatives: str, optional: bool = False) -> None:
    """Check that exactly one of the alternatives is given, or at most one if `optional`."""
    present = [name for name in alternatives if name in given]
    if len(present) > 1:
        raise ValueError(f"give only one of {' and '.join(present)}")
    if not present and not optional:
        raise ValueError(f"[parameters] needs {' or '.join(alternatives)}")


def linear(values: Mapping[str, Any], name: str, default: float = math.nan) -> Any:
    """A quantity that may be given as `name` or as `name_db`."""
    if f"{name}_db" in values:
        return 10 ** (np.asarray(values[f"{name}_db"], float) / 10)
    return np.asarray(values.get(name, default), float)
