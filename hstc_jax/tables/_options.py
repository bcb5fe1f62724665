"""How a user tells the readers what a table is."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict


class Options(TypedDict, total=False):
    """The keywords for reading slots, groups and samples, which the help of `files` describes."""

    columns: Mapping[str, str | Iterable[str]] | None
    where: Mapping[str, Any] | None
    exclude: Mapping[str, Any] | None
    bandwidth_hz: float | None
    noise_dbm: float | None
    skip_blank: bool
    users_in: str | None
    as_is: bool


def checked(options: Options) -> dict[str, Any]:
    """As a `Wanted` takes them, with a list of text for each key of a mapping."""
    for name in options.keys() - Options.__annotations__.keys():
        raise TypeError(f"no option is called {name!r}; use {', '.join(Options.__annotations__)}")
    bandwidth, noise = options.get("bandwidth_hz"), options.get("noise_dbm")
    if bandwidth is not None and not (
        isinstance(bandwidth, numbers.Real) and 0 < bandwidth < math.inf
    ):
        raise ValueError(f"--bandwidth-hz must be a positive number, but it is {bandwidth!r}")
    if noise is not None and not (isinstance(noise, numbers.Real) and abs(noise) <= 300):
        raise ValueError(f"--noise-dbm must be a number from -300 to 300, but it is {noise!r}")
    if bandwidth is not None and noise is not None:
        raise ValueError("give --bandwidth-hz for C/N0 or --noise-dbm for power, not both")
    if (users_in := options.get("users_in")) not in (None, "rows", "columns"):
        raise ValueError(f"--users-in must be rows or columns, but it is {users_in!r}")
    return {**options, **{x: _lists(x, options.get(x)) for x in ("columns", "where", "exclude")}}


def _lists(name: str, given: Any) -> dict[str, list[str]]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f"{name} must be a dict, but it is {given!r}")
    lists = {
        str(key): [*map(str, x)] if isinstance(x, Iterable) and not isinstance(x, str) else [str(x)]
        for key, x in (given or {}).items()
    }
    for key in (key for key, values in lists.items() if not values):
        raise ValueError(f"{name}[{key!r}] lists nothing")
    return lists
