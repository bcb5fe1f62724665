"""The flags that tell `schedule`, `select` and `fit` how to read a table."""

import enum
from typing import Annotated, Any

from typer import Option


class UsersIn(enum.StrEnum):
    rows = "rows"
    columns = "columns"


ColumnOption = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="OURS=THEIRS",
        help="What a column or variable is, and so its unit, as in snr_db=SNR or user=Node. A "
        "pattern such as 'snr_db=SNR_*' means a column for each user.",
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
UsersInOption = Annotated[
    UsersIn | None, Option(help="Where a MATLAB, NumPy or JSON matrix has its users.")
]


def reading_options(
    columns: list[str] | None,
    where: list[str] | None,
    bandwidth_hz: float | None,
    noise_dbm: float | None,
    skip_blank: bool,
    users_in: UsersIn | None = None,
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
