"""The reference's table of routes. `python -m tests.routes_table` writes it anew from the code."""

import re
from pathlib import Path

from hstc_jax._core import routes

PAGE = Path(__file__).parents[1] / "docs" / "tables" / "routes.md"
_TABLE = re.compile(r"\| Method \| Route \|.*?\n\n", re.DOTALL)
# The first words whose assumptions are all there stand for them.
_WORDS = {
    "the basics": routes.ALIKE,
    "any users' fading": {*routes.LAWS, "users.fading=sampled"},
    "any users' fading with a CDF": routes.LAWS,
    "Nakagami users of whole m": {routes.WHOLE_M},
    "`rate_weights`": {routes.WEIGHTS},
    "`correlation`": {routes.AGEING},
    "users' antennas": {"users.antennas"},
    "`receiver`": {routes.RECEIVER},
    "relay's antennas": {routes.ANTENNAS},
    "`antenna_correlation`": {"relay.antenna_correlation"},
    "an amplifier": {routes.AMPLIFYING},
    "`fixed_gain`": {"link.fixed_gain"},
    "any interferers": {routes.INTERFERENCE, "relay.interference.fading=own"},
    "interferers at the relay": {routes.INTERFERENCE},
    "any link, satellites": routes.LINKS,
    "any other link that decodes": routes.LINKS - routes.EXACT_LINKS,
    "a link that is steady or has a CDF, satellites": routes.EXACT_LINKS,
    "a link that is steady or has a CDF": {"link=steady", "link=with_cdf"},
    "the link's distortion and interference": routes.IMPAIRED_LINK,
    "satellites": {"num_satellites"},
    "`time_share`": {routes.TIME},
    "a link with a CDF": {"link=with_cdf"},
    "relays": {routes.RELAYS},
    "blocks": {routes.BLOCKS},
}


def _in_words(assumptions):
    left, found = set(assumptions) - {routes.PATHS}, []  # the page says how paths are routed
    for words, meant in _WORDS.items():
        if meant <= left:
            left -= meant
            found.append(words)
    return ", ".join(found + [f'`"{x.partition("=")[2] or x}"`' for x in sorted(left)])


def page():
    rows = ["| Method | Route | The system must have | It may also have |", "|---|---|---|---|"]
    for route in routes.ROUTES:
        allowed = "anything" if route.handles is None else _in_words(route.handles - route.needs)
        methods = ", ".join(f"`{name}`" for name in route.methods)
        rows.append(f"| {methods} | {route.words} | {_in_words(route.needs)} | {allowed} |")
    text, count = _TABLE.subn("\n".join(rows) + "\n\n", PAGE.read_text("utf-8"))
    assert count == 1
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
