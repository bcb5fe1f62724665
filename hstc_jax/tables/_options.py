"""What a reader looks for, and what its user says that the table is."""

import functools
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Self, TypedDict

from hstc_jax._core.domains import Domain, between, check_number
from hstc_jax.tables._headers import CHANNEL, canonical

TARGET = "target_rate"  # or rate; where both stand, as in our own output, this is the target
FIT_WARNINGS = "fit_warnings"
CN0, POWER = "cn0_dbhz", "power_dbm"
BY_FLAG = [CN0, POWER, CHANNEL]  # values that no header gives by itself
_NUMBERS = {"bandwidth_hz": Domain("a positive number", 0), "noise_dbm": between(-300, 300)}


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


@dataclass(frozen=True)
class Wanted:
    """What a reader looks for, and then the checked `Options`, which `given` fills in.

    Attributes:
        ours: the columns that it uses if they are there.
        quantities: what the values may be, in order of preference, without a unit.
        required: those of `ours` that must be there.
        owners: one of these columns must say whose each SNR is.
        unused: may be named with --column, so that one set of flags serves several commands.
        has_common_rate: the caller gives one rate, so a column of them is not read.
    """

    ours: Sequence[str]
    quantities: Sequence[str] = ()
    required: Sequence[str] = ()
    owners: Sequence[str] = ()
    unused: Sequence[str] = ()
    has_common_rate: bool = False
    _: KW_ONLY
    columns: dict[str, list[str]] = field(default_factory=dict)
    where: dict[str, list[str]] = field(default_factory=dict)
    exclude: dict[str, list[str]] = field(default_factory=dict)
    bandwidth_hz: float | None = None
    noise_dbm: float | None = None
    skip_blank: bool = False
    users_in: str | None = None
    as_is: bool = False

    def given(self, options: Options) -> Self:
        """The keys of its `columns` are then in our own spelling."""
        for name in options.keys() - (known := Options.__annotations__).keys():
            raise TypeError(f"no option is called {name!r}; use {', '.join(known)}")
        found: dict[str, Any] = {name: x for name, x in options.items() if x is not None}
        for name in found.keys() & _NUMBERS:
            found[name] = check_number(f"--{name.replace('_', '-')}", found[name], _NUMBERS[name])
        if found.keys() >= _NUMBERS.keys():
            raise ValueError("give --bandwidth-hz for C/N0 or --noise-dbm for power, not both")
        if (users_in := found.get("users_in")) not in (None, "rows", "columns"):
            raise ValueError(f"--users-in must be rows or columns, but it is {users_in!r}")
        found |= {x: _lists(x, found.get(x, {})) for x in ("columns", "where", "exclude")}
        columns: dict[str, list[str]] = {}
        for ours, theirs in found.pop("columns").items():
            columns.setdefault(self._spelling_of(ours), []).extend(theirs)
        return replace(self, columns=columns, **found)

    def _spelling_of(self, ours: str) -> str:
        for name in [*self.ours, *self.values, *BY_FLAG, *self.unused]:
            if canonical(name) == canonical(ours):
                return name
        if canonical(ours) == canonical(TARGET) and self.has_common_rate:
            raise ValueError("give --rate or --column rate, not both")
        choices = ", ".join([*self.shown, *BY_FLAG])
        raise ValueError(f"in --column OURS=THEIRS, OURS is one of {choices}; not {ours!r}")

    @property
    def converts(self) -> str | None:
        """The kind of column, "cn0" or "power", that is to be made an SNR."""
        if self.bandwidth_hz is not None:
            return "cn0"
        return None if self.noise_dbm is None else "power"

    @functools.cached_property
    def values(self) -> list[str]:
        """The names that a column of values can have without a flag."""
        return [name + ending for name in self.quantities for ending in ("_db", "")]

    @functools.cached_property
    def shown(self) -> list[str]:
        """All those names, as a message lists them."""
        columns = ["rate" if x == TARGET else x for x in self.ours if x != FIT_WARNINGS]
        return [*columns, *self.values]

    @functools.cached_property
    def of_means(self) -> bool:
        return "mean_snr" in self.quantities

    @functools.cached_property
    def of_samples(self) -> bool:
        return "gain" in self.quantities


def _lists(name: str, given: Any) -> dict[str, list[str]]:
    if not isinstance(given, Mapping):
        raise ValueError(f"{name} must be a dict, but it is {given!r}")
    lists = {
        str(key): [*map(str, x)] if isinstance(x, Iterable) and not isinstance(x, str) else [str(x)]
        for key, x in given.items()
    }
    for key in (key for key, values in lists.items() if not values):
        raise ValueError(f"{name}[{key!r}] lists nothing")
    return lists


def column_flag(ours: str, theirs: str) -> str:
    return f"--column {shlex.quote(f'{ours}={theirs.strip()}')}"
