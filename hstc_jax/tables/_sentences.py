"""The unit that a title or a comment states for a column."""

import re
from collections.abc import Iterator

from hstc_jax.tables._headers import DECIBELS, QUALIFIERS, QUANTITIES, unit_named

_UNIT = re.compile(
    rf"(?<![a-z])(?:{DECIBELS}|decibels?|(?<!non-)linear"
    r"(?= *(?:$|[^\w -]|scale|unit|ratio|power|value|terms|not |snr|gain|and |to )))(?![a-z0-9])"
)
# "3 dB", "not dB", "from dB"; and "dB: 20", "dB/10", "dB to linear"
_NO_STATEMENT_AFTER = re.compile(r"(?:(?<![\w/])\d[\d.,]*|\b(?:not|from|than|of|no)(?: in)?) ?$")
_NO_STATEMENT_BEFORE = re.compile(r"\W*[:=,] *[-+]?[\d.,]+\W*$|/|\W*(?:converted )?(?:to|into) ")
_DATABASE = re.compile(r"(?<=\w[ .])(?<!\b[Ii][Nn] )(?<![Ss][Nn][Rr] )(?:db|DB)\b")
OTHER_QUANTITIES = (
    rf"(?:antenna|tx|transmit|{QUALIFIERS})\w*(?: (?:snr|gain|power))?"
    rf"|{'|'.join(QUANTITIES.values())}"
    r"|gains?|loss(?:es)?|power|noise|attenuation|fading|shadowing|eirp|rsrp|rsrq"
)
_EVERYTHING = re.compile(
    r"^\W*(?:in\W*)?$|\b(?:values?|units?|all|data|figures|numbers|readings|samples|scale|levels"
    r"|measured|measurements?|survey|results)\b"
)


def units_stated(line: str, subject: str) -> Iterator[str]:
    """In a title or a comment. `subject` is a pattern for the column's name, in lower case.

    Only plain statements count. What is missed still gets the notice for a column with no unit.
    """
    ours = rf"(?<![a-z])(?:{subject})(?![a-z])"
    text = _DATABASE.sub("", " ".join(line[:1000].split())).casefold()
    for sentence in re.split(r";|\. ", text):
        start = 0
        for unit in _UNIT.finditer(sentence):
            before, after = sentence[start : unit.start()], sentence[unit.end() :]
            if _NO_STATEMENT_AFTER.search(before) or _NO_STATEMENT_BEFORE.match(after):
                continue
            leads = not re.search(r"\w", before) and re.match(rf" {ours}", after)
            if leads or _is_about(before, ours, first=start == 0):
                yield unit_named(unit[0]) or unit[0]
            start = unit.end()


def _is_about(clause: str, ours: str, *, first: bool) -> bool:
    """Whether the last thing that it names is ours, or is listed with ours."""
    other = rf"\b(?:{OTHER_QUANTITIES})\b"
    named = list(re.finditer(rf"(?P<ours>{ours})|{other}", clause))
    if not named:
        return first and bool(_EVERYTHING.search(clause))
    while not named[-1]["ours"] and len(named) > 1:
        last = named.pop()
        if not re.fullmatch(r" ?(?:and|&|/) ?", clause[named[-1].end() : last.start()]):
            return False
    return bool(named[-1]["ours"])
