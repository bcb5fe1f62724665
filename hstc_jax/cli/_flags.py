"""The flags that several commands share: how to read a table, and the satellite link's fading."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple

from typer import Option

from hstc_jax._core.domains import DECIBELS, RATE, SHADOWINGS, check_number
from hstc_jax._core.text import unknown

if TYPE_CHECKING:
    from hstc_jax.channel import ShadowedRician


def with_flags(**groups: Callable[..., Any]) -> Callable[[Any], Any]:
    """Each argument named here becomes its group's arguments, and gets what the group returns."""
    flags = {name: inspect.signature(group).parameters for name, group in groups.items()}

    def spread(command: Any) -> Any:
        @functools.wraps(command)
        def gathered(**given: Any) -> None:
            for name, group in groups.items():
                given[name] = group(**{flag: given.pop(flag) for flag in flags[name]})
            command(**given)

        own = inspect.signature(command).parameters
        each = [x for name in own for x in flags.get(name, {name: own[name]}).values()]
        signature = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in each])
        vars(gathered)["__signature__"] = signature
        gathered.__annotations__ = {x.name: x.annotation for x in each}
        return gathered

    return spread


def from_db_option(name: str, decibels: float) -> float:
    return 10 ** (check_number(name, decibels, DECIBELS) / 10)


def _checked_rate(rate: float | None) -> float | None:
    return rate if rate is None else check_number("--rate", rate, RATE)


RateOption = Annotated[
    float | None,
    Option(
        callback=_checked_rate, help="All users' target, in bit/s/Hz; else the table's column rate."
    ),
]
UsersIn = Literal["rows", "columns"]


def reading_options(
    column: Annotated[
        list[str] | None,
        Option(
            metavar="OURS=THEIRS",
            help="What a column or variable is, and so its unit, as in snr_db=SNR or user=Node. A "
            "pattern such as 'snr_db=SNR_*' means a column for each user, and channel=H complex "
            "coefficients, slots by users.",
        ),
    ] = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Keep only such rows; with != leave them out."),
    ] = None,
    bandwidth_hz: Annotated[
        float | None, Option(help="Makes an SNR of C/N0 in dB-Hz, which is the column cn0_dbhz.")
    ] = None,
    noise_dbm: Annotated[
        float | None, Option(help="Makes an SNR of received power in dBm, the column power_dbm.")
    ] = None,
    skip_blank: Annotated[
        bool, Option("--skip-blank", help="Leave out rows with a blank, and say how many.")
    ] = False,
    as_is: Annotated[
        bool,
        Option("--as-is", help="Read what looks like a total, or like no user, as plain data."),
    ] = False,
    users_in: Annotated[UsersIn | None, Option(help="Where a matrix has its users.")] = None,
) -> dict[str, Any]:
    """The flags as the keywords of the readers in `files`."""
    conditions = _pairs("--where", "COLUMN=VALUE", where)
    return {
        "columns": _pairs("--column", "OURS=THEIRS", column),
        "where": {name: x for name, x in conditions.items() if not name.endswith("!")},
        "exclude": {name[:-1]: x for name, x in conditions.items() if name.endswith("!")},
        "bandwidth_hz": bandwidth_hz,
        "noise_dbm": noise_dbm,
        "skip_blank": skip_blank,
        "as_is": as_is,
        "users_in": users_in,
    }


def _pairs(flag: str, form: str, words: list[str] | None) -> dict[str, list[str]]:
    pairs: dict[str, list[str]] = {}
    for word in words or []:
        name, equals, value = word.partition("=")
        if not (name.strip() and equals):
            raise ValueError(f"{flag} takes {form}, but it is {word!r}")
        pairs.setdefault(name.strip(), []).append(value)
    return pairs


class Fading(NamedTuple):
    shadowing: Annotated[str | None, Option(help="The link: heavy, average or light.")] = None
    elevation: Annotated[
        float | None, Option(help="Or: the fading of this one elevation, 20 to 80 degrees.")
    ] = None
    link: Annotated[Path | None, Option(help="Or: the folder or fit.csv from hstc fit.")] = None
    b0: Annotated[float | None, Option(help="Or: half the scattered power,")] = None
    m: Annotated[float | None, Option(help="with the Nakagami parameter")] = None
    omega: Annotated[float | None, Option(help="and the line of sight's power.")] = None

    def chosen(self) -> "ShadowedRician | None":
        """It loads JAX, unless no flag was given."""
        if self == Fading():
            return None
        from hstc_jax import channel, files
        from hstc_jax._core.platform import in_float64

        shadowing, elevation, file = self[:3]
        numbers = [x for x in (self.b0, self.m, self.omega) if x is not None]
        if sum(given is not None for given in (shadowing, elevation, file, numbers or None)) > 1:
            raise ValueError(
                "give only one of --shadowing, --elevation, --link, and --b0 --m --omega"
            )
        if shadowing is not None:
            if shadowing not in SHADOWINGS:
                raise unknown("shadowing", shadowing, SHADOWINGS)
            return getattr(channel, shadowing.upper())
        if elevation is not None:
            with in_float64():
                return channel.ShadowedRician.from_elevation(elevation)
        if file is not None:
            return files.read_link(file)
        if len(numbers) < 3:
            raise ValueError("give --b0, --m and --omega together")
        return channel.ShadowedRician(*numbers)
