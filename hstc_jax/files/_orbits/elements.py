"""One satellite's mean elements, whichever kind of file they came from."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime

from hstc_jax._core.domains import Domain, between

_ANGLE = between(-360, 360, "degrees")
# By their names in an orbit mean-elements message (OMM).
MEAN_ELEMENTS = {
    "MEAN_MOTION": Domain("between 0 and 20 turns a day", 0, 20),
    "ECCENTRICITY": Domain("from 0 to under 1", 0, 1, includes_low=True),
    "INCLINATION": between(0, 180, "degrees"),
    "RA_OF_ASC_NODE": _ANGLE,
    "ARG_OF_PERICENTER": _ANGLE,
    "MEAN_ANOMALY": _ANGLE,
    "BSTAR": Domain("finite"),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_ALPHA_5 = "ABCDEFGHJKLMNPQRSTUVWXYZ"  # A is 10


@dataclass(frozen=True)
class ElementSet:
    """`place` is where it stands in its file. Its name or its catalogue `number` may be empty."""

    place: str
    name: str
    number: str
    epoch: datetime
    mean: Mapping[str, float]
    decay: datetime | None = None


def element(name: str, text: str) -> float:
    if not _NUMBER.fullmatch(text.strip()):
        raise ValueError(f"{name} must be a number, but it is {text[:40]!r}")
    if not MEAN_ELEMENTS[name].holds(float(text)):
        raise ValueError(f"{name} must be {MEAN_ELEMENTS[name].wanted}, but it is {float(text):g}")
    return float(text)


def catalogue_number(text: str) -> str:
    """In plain digits, so that every kind of file calls a satellite the same."""
    text = text.strip()
    if re.fullmatch(rf"[{_ALPHA_5}][0-9]{{4}}", text):
        return f"{10 + _ALPHA_5.index(text[0])}{text[1:]}"
    if not re.fullmatch(r"[0-9]{1,12}(\.0)?", text):
        raise ValueError(f"the catalogue number must be digits or Alpha-5, not {text[:40]!r}")
    return str(int(text.removesuffix(".0")))


def refuse_other_theory(ephemeris_type: str) -> None:
    if ephemeris_type.strip() in ("4", "SGP4-XP"):
        raise ValueError("these are SGP4-XP elements (ephemeris type 4), which SGP4 would misplace")
