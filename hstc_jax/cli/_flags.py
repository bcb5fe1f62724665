"""The flags that several commands share: how to read a table, and the satellite link's fading."""

import enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from hstc_jax._core.domains import SHADOWINGS
from hstc_jax._core.text import unknown


class UsersIn(enum.StrEnum):
    rows = "rows"
    columns = "columns"


ColumnOption = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="OURS=THEIRS",
        help="What a column or variable is, and so its unit, as in snr_db=SNR or user=Node. A "
        "pattern such as 'snr_db=SNR_*' means a column for each user, and channel=H complex "
        "coefficients, slots by users.",
    ),
]
WhereOption = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUE", help="Keep only such rows; with != leave them out."),
]
BandwidthOption = Annotated[
    float | None, Option(help="Makes an SNR of C/N0 in dB-Hz, which is the column cn0_dbhz.")
]
NoiseOption = Annotated[
    float | None, Option(help="Makes an SNR of received power in dBm, the column power_dbm.")
]
SkipBlankOption = Annotated[
    bool, Option("--skip-blank", help="Leave out rows with a blank, and say how many.")
]
AsIsOption = Annotated[
    bool, Option("--as-is", help="Read what looks like a total, or like no user, as plain data.")
]
UsersInOption = Annotated[UsersIn | None, Option(help="Where a matrix has its users.")]


def reading_options(
    columns: list[str] | None,
    where: list[str] | None,
    bandwidth_hz: float | None,
    noise_dbm: float | None,
    skip_blank: bool,
    users_in: UsersIn | None = None,
    as_is: bool = False,
) -> dict[str, Any]:
    """The flags as the keywords of the readers in `files`."""
    conditions = _pairs("--where", "COLUMN=VALUE", where)
    return {
        "columns": _pairs("--column", "OURS=THEIRS", columns),
        "where": {name: x for name, x in conditions.items() if not name.endswith("!")},
        "exclude": {name[:-1]: x for name, x in conditions.items() if name.endswith("!")},
        "bandwidth_hz": bandwidth_hz,
        "noise_dbm": noise_dbm,
        "skip_blank": skip_blank,
        "as_is": as_is,
        "users_in": users_in and users_in.value,
    }


def _pairs(flag: str, form: str, words: list[str] | None) -> dict[str, list[str]]:
    pairs: dict[str, list[str]] = {}
    for word in words or []:
        name, equals, value = word.partition("=")
        if not (name.strip() and equals):
            raise ValueError(f"{flag} takes {form}, but it is {word!r}")
        pairs.setdefault(name.strip(), []).append(value)
    return pairs


if TYPE_CHECKING:
    from hstc_jax.channel import ShadowedRician

ShadowingOption = Annotated[str | None, Option(help="The link: heavy, average or light.")]
ElevationOption = Annotated[
    float | None, Option(help="Or: the fading of this one elevation, 20 to 80 degrees.")
]
LinkOption = Annotated[Path | None, Option(help="Or: the folder or fit.csv from hstc fit.")]
B0Option = Annotated[float | None, Option(help="Or: half the scattered power,")]
MOption = Annotated[float | None, Option(help="with the Nakagami parameter")]
OmegaOption = Annotated[float | None, Option(help="and the line of sight's power.")]


def chosen_fading(
    shadowing: str | None,
    elevation: float | None,
    file: Path | None,
    parameters: tuple[float | None, ...],
) -> "ShadowedRician | None":
    from hstc_jax import channel, files
    from hstc_jax._core.platform import in_float64

    numbers = [value for value in parameters if value is not None]
    if sum(given is not None for given in (shadowing, elevation, file, numbers or None)) > 1:
        raise ValueError("give only one of --shadowing, --elevation, --link, and --b0 --m --omega")
    if shadowing is not None:
        if shadowing not in SHADOWINGS:
            raise unknown("shadowing", shadowing, SHADOWINGS)
        return getattr(channel, shadowing.upper())
    if elevation is not None:
        with in_float64():
            return channel.ShadowedRician.from_elevation(elevation)
    if file is not None:
        return files.read_link(file)
    if 0 < len(numbers) < len(parameters):
        raise ValueError("give --b0, --m and --omega together")
    return channel.ShadowedRician(*numbers) if numbers else None
