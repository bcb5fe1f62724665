"""What a column's header says: its name, its unit, and the kind of thing that it holds."""

import fnmatch
import re
import unicodedata
from collections.abc import Callable, Sequence

DB, LINEAR, DB_HZ, DBM = "dB", "linear", "dB-Hz", "dBm"
CHANNEL = "channel"  # what a flag calls complex coefficients, which have no unit
DECIBELS = r"db(?:[-_ ·*./]?hz|m|w)?"  # a pattern for every unit of that family

_SYNONYMS = {
    "rate": "targetrate",
    "terminal": "user",
    "timeslot": "slot",
    "ω": "omega",
    "averagesnr": "meansnr",
}
_UNITS = {
    **dict.fromkeys(["db", "decibel", "decibels"], DB),
    **dict.fromkeys(["linear", "lin", "linearscale", "linearratio", "ratio", "ww"], LINEAR),
    **{"dbhz": DB_HZ, "dbm": DBM, "dbw": "dBW", "mw": "mW", "w": "W"},
}
_UNIT_IN_HEADER = re.compile(
    rf"(?:(?<![a-z0-9])|(?<=snr)|(?<=in)|(?<=cn[0o])|(?<=rssi)|(?-i:(?=Db|dB))){DECIBELS}(?![a-z0-9])"
    r"|(?:(?<![a-z])|(?<=snr)|(?<=gain))linear(?![a-z])|(?:(?<=snr.)|(?<=gain.))lin$"
    r"|(?<=[(\[])(?:lin|m?w|decibels?)(?=[)\]])",
    re.IGNORECASE,
)
_STEM_AND_UNIT = re.compile(r"^(.*?)(?:id|name|index|linear|lin|(db))?$")
_NUMBER = re.compile(r"\s*[-+−]?[\d.,]+([eE][-+]?\d+)?\s*")
_BRACKETS = re.compile(r"\([^)]*\)|\[[^]]*\]")

# How people name the quantities that give an SNR, and words that make another quantity of them.
QUANTITIES = {
    "cn0": r"c[ /_]?n[ _]?[0o]|carrier.to.noise.density",
    "snr": r"l?snr[s\d]*|signal.to.noise",
    "sinr": r"(?:sinr|snir|cinr|cnr)[s\d]*|es[ /_]?n[0o]|signal.to.interference",
    "power": r"rssi?\d*|(?:rx|received?).(?:signal.)?(?:power|level)|signal.strength",
}
QUALIFIERS = (
    r"std|stdev|sd|deviation|var|variance|min|max|minimum|maximum|median|margin|threshold|limit"
    r"|required|target|error|count|offset|diff|difference|delta|step|resolution|uncertainty"
)
_USER = re.compile(
    r"(?:end|source|src)?(?:user|node|dev|device|terminal|sensor|station|ue|sv|prn|sat|satellite"
    r"|mac|tag|mote|sender|source|from|transmitter|tx|client|beacon)"
    r"(?:id|identifier|name|number|no|num|eui|addr|address|index|prn)?"
)
_TIME = re.compile(
    r"(?:gps|utc|unix|rx|rcv|received?|measurement|local|epoch)*"
    r"(?:time(?:stamp)?|date(?:time)?|epoch|frame|t|ts|tow|(?:seconds?|time)ofweek|utc"
    r"|(?:received|created|recorded)at)"
    r"(?:utc|iso|s|sec|ms|us|ns|millis|nanos|id|index|number|no)?"
)


def _squashed(text: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text[:100]).casefold())


def canonical(header: str) -> str:
    """`SNR (dB)`, `snr_db` and `SNR in dB` are one name."""
    stem, unit = _STEM_AND_UNIT.findall(_squashed(header))[0]
    stem = stem.removesuffix("in") if unit and stem.endswith(("snrin", "gainin")) else stem
    stem = re.sub(r"(?<=rate)(?:in)?b(?:its?s|ps)hz$", "", stem)
    return _SYNONYMS.get(stem, stem) + unit


def unit_named(cell: str) -> str | None:
    """The unit, if the cell holds one and nothing else."""
    if cell.strip() in ("[-]", "(-)", "[1]"):
        return LINEAR
    return _UNITS.get(_squashed(cell).removeprefix("in"))


def unit_in(header: str) -> str | None:
    found = _UNIT_IN_HEADER.findall(header[:200].strip())
    return unit_named(found[-1]) if found else None


def words_of(header: str) -> str:
    """`rxSNR_dB` is "rx snr"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT_IN_HEADER.sub(" ", header[:200]))
    return " ".join(re.findall(r"[^\W_]+", spaced.casefold()))


def kind_of(header: str) -> str | None:
    """Which of "user", "time" and `QUANTITIES` it names. A quantity may start with "mean_"."""
    words = words_of(header)
    for kind, pattern in QUANTITIES.items():
        if re.search(rf"\b(?:{pattern})\b", words):
            if re.search(rf"\b(?:{QUALIFIERS}|units?|gain|loss|floor)\b", words):
                return None
            mean = "mean_" * bool(re.search(r"\b(?:mean|avg|average)\b", words))
            return mean + ("cn0" if unit_in(header) == DB_HZ else kind)
    bare, bracketed = _squashed(_BRACKETS.sub("", header)), re.findall(r"\((\w{3,})\)", header)
    if unit_in(header) is None and _USER.fullmatch(bare):
        return "user"
    return "time" if any(_TIME.fullmatch(_squashed(x)) for x in (bare, *bracketed)) else None


def quantity_of(header: str) -> str:
    """Its kind, whether it holds samples or means."""
    return (kind_of(header) or "").removeprefix("mean_")


def is_a_time(header: str) -> bool:
    return kind_of(header) == "time" or canonical(header) == "slot"


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


def matching(header: Sequence[str], name: str) -> list[int]:
    """The places of the columns that `name` means, by the strictest rule that finds any.

    `*` and `?` are wildcards. Brackets are not, as headers hold them.
    """
    name = name.strip()
    glob = name.casefold().replace("[", "[[]")
    rules: list[Callable[[str], bool]] = [lambda cell: cell == name]
    if is_pattern(name):
        rules.append(lambda cell: fnmatch.fnmatchcase(cell.casefold(), glob))
        loose = re.sub(r"[ _-]", "[ _-]", glob)
        rules.append(lambda cell: fnmatch.fnmatchcase(cell.casefold(), loose))
    elif plain := _squashed(name):
        rules.append(lambda cell: _squashed(cell) == plain)
        rules.append(lambda cell: _squashed(_BRACKETS.sub("", cell)) == plain)
        rules.append(lambda cell: f"({name})".casefold() in cell.casefold())
    for rule in rules:
        if places := [place for place, x in enumerate(header) if x.strip() and rule(x.strip())]:
            return places
    return []
