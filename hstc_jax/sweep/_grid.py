"""The values, lists and ranges of a scenario's parameters, and the grid that they make."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hstc_jax._core.domains import NUMBER, Domain, between, check_number
from hstc_jax._core.text import unknown

MAX_GRID_POINTS = 100_000

Value = bool | int | float | str
_INT32 = between(-(2**31), 2**31 - 1)


def parse(name: str, given: Any, kind: Any, static: bool) -> Value | tuple[Value, ...]:
    """One value, or a tuple of them for an axis. A `kind` of None takes what it is given."""
    if hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, Mapping):
        ends = (given.get(key, 1) for key in ("start", "stop", "step"))
        whole = kind is int or (static and kind is None and all(map(_is_int, ends)))
        given = _expand_range(name, given, whole)
        given = [round(x) for x in given] if whole and all(x % 1 == 0 for x in given) else given
    listed = isinstance(given, list | tuple | range)
    if listed and not 0 < len(given) <= MAX_GRID_POINTS:
        raise ValueError(f"{name} needs 1 to {MAX_GRID_POINTS:,} values, not {len(given):,}")
    given = list(given) if listed else [given]
    if kind is None:
        for plain in (str, bool):
            if all(isinstance(value, plain) for value in given):
                return tuple(given) if listed else given[0]
        kind = int if static and all(map(_is_int, given)) else float
    values = tuple(_of_kind(name, value, kind) for value in given)
    return values if listed else values[0]


def parse_list(name: str, given: Any) -> tuple[float, ...]:
    values = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(values, list | tuple) or not values:
        raise ValueError(f"{name} must be a list of one number or more")
    return tuple(number(name, value) for value in values)


def _is_int(given: Any) -> bool:
    return isinstance(given, int | np.integer) and not isinstance(given, bool)


def _of_kind(name: str, given: Any, kind: Any) -> Value:
    if isinstance(kind, tuple):
        return choice(name, given, kind)
    if kind is bool:
        if not isinstance(given, bool):
            raise ValueError(f"{name} must be true or false, but it is {given!r}")
        return given
    return whole_number(name, given, _INT32) if kind is int else number(name, given)


def choice(name: str, given: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(given, str) or given not in choices:
        raise unknown(name, str(given), choices)
    return str(given)


def number(name: str, given: Any, domain: Domain = NUMBER) -> float:
    if not (_is_int(given) or isinstance(given, float | np.floating)):
        raise ValueError(f"{name} must be a number, but it is {given!r}")
    try:
        return check_number(name, given, domain)
    except OverflowError:
        raise ValueError(f"{name} is too large") from None


def whole_number(name: str, given: Any, domain: Domain) -> int:
    value = number(name, given, domain)
    if value % 1:
        raise ValueError(f"{name} must be a whole number, but it is {given}")
    return round(value)


def check_keys(kind: str, given: Mapping[Any, Any], known: Collection[str]) -> None:
    for key in given.keys() - set(known):
        raise unknown(kind, str(key), known)


def _expand_range(name: str, given: Mapping[str, Any], whole: bool) -> list[float]:
    keys = ("start", "stop", "count", "step", "spacing")
    check_keys(f"key in the range of {name}", given, keys)
    if not {"start", "stop"} <= given.keys() or ("count" in given) == ("step" in given):
        raise ValueError(f"the range of {name} needs start, stop, and either count or step")
    start, stop = (number(f"{name}.{end}", given[end], Domain("finite")) for end in keys[:2])
    spacing = choice("spacing", given.get("spacing", "linear"), ("linear", "log"))
    if "step" in given:
        step = number(f"{name}.step", given["step"], Domain("finite"))
        if step == 0 or (stop - start) / step < 0 or spacing == "log":
            raise ValueError(f"{name}.step must lead from start to stop, with linear spacing")
        steps = math.floor(min((stop - start) / step, 2.0**53) + 1e-9)
        given, stop = {"count": steps + 1}, start + steps * step
    most = between(1, MAX_GRID_POINTS)
    count = whole_number(f"the number of values of {name}", given["count"], most)
    if spacing == "log" and min(start, stop) <= 0:
        raise ValueError(f"a log range of {name} needs a positive start and stop")
    values = spaced(start, stop, count, spacing)
    return list(dict.fromkeys(map(round, values))) if whole and spacing == "log" else values


def spaced(start: float, stop: float, count: int, spacing: str) -> list[float]:
    """0.1 + 0.2 comes out as the 0.3 that users will select by."""
    if spacing == "log":
        return [float(f"{value:.13g}") for value in np.geomspace(start, stop, count).tolist()]
    places = 12 - math.floor(math.log10(max(abs(start), abs(stop)) or 1))
    return [round(value, places) for value in np.linspace(start, stop, count).tolist()]


@dataclass(frozen=True)
class Grid:
    """Each group in `together` is one axis, which takes the name of its first member."""

    parameters: Mapping[str, Any]
    together: Sequence[Sequence[str]] = ()

    @property
    def axis_of(self) -> dict[str, str]:
        """For each parameter that is swept, the axis along which it moves."""
        first = {name: group[0] for group in self.together for name in group}
        swept = (name for name, x in self.parameters.items() if isinstance(x, list | tuple))
        return {name: first.get(name, name) for name in swept}

    @property
    def sizes(self) -> dict[str, int]:
        return {axis: len(self.parameters[axis]) for axis in self.axis_of.values()}

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def arrays(self) -> dict[str, np.ndarray]:
        """A swept parameter at every point, and a fixed one as a single entry."""
        sizes, axis_of = self.sizes, self.axis_of
        places = np.indices(tuple(sizes.values())).reshape(len(sizes), self.size)
        place_on = dict(zip(sizes, places, strict=True))
        return {
            name: np.array(value)[place_on[axis_of[name]]] if name in axis_of else np.array([value])
            for name, value in self.parameters.items()
        }

    def points(self) -> list[dict[str, Any]]:
        columns = {
            name: np.broadcast_to(x, self.size).tolist() for name, x in self.arrays().items()
        }
        return [{name: x[row] for name, x in columns.items()} for row in range(self.size)]

    def check(self) -> None:
        joined = [name for group in self.together for name in group]
        for name in joined:
            if name not in self.parameters:
                raise unknown("parameter in together", name, self.parameters)
            if name not in self.axis_of:
                raise ValueError(f"together joins axes, but {name} has a single value")
            if joined.count(name) > 1:
                raise ValueError(f"together lists {name} twice")
        for name, axis in self.axis_of.items():
            values, leading = self.parameters[name], self.parameters[axis]
            if len(values) != len(leading):
                raise ValueError(
                    f"{axis} and {name} move together, but have {len(leading)} and "
                    f"{len(values)} values"
                )
            if name == axis and len(set(values)) < len(values):
                advice = "; put an axis without repeats first in together" * (name in joined)
                raise ValueError(f"{name} lists a value twice{advice}")
        if self.size > MAX_GRID_POINTS:
            raise ValueError(f"the grid has {self.size:,} points; the limit is {MAX_GRID_POINTS:,}")
