"""Which route a system takes to each answer. It loads no JAX, so a scenario can ask it at once.

A system's assumptions are the fields that it sets, such as "relay.receiver", some with their kind
after an equals sign. A route is taken only if it handles them all, so a new field has none but the
general ones until it is listed here.
"""

from collections.abc import Set
from typing import NamedTuple


class Route(NamedTuple):
    """One that `handles` None takes any system. It is only for those that have what it `needs`."""

    name: str
    methods: tuple[str, ...]
    words: str
    handles: Set[str] | None = None
    needs: Set[str] = frozenset()

    def lacks(self, assumptions: Set[str]) -> Set[str]:
        return set() if self.handles is None else assumptions - self.handles - self.needs

    def takes(self, assumptions: Set[str]) -> bool:
        return self.needs <= assumptions and not self.lacks(assumptions)


WEIGHTS, RECEIVER, AGEING = "users.rate_weights", "relay.receiver", "users.correlation"
ANTENNAS, RELAYS, BLOCKS = "relay.antennas", "num_relays", "num_blocks"
ZERO_FORCING, ORTHOGONAL = "relay.detector=zero_forcing", "relay.decoding=orthogonal"
WHOLE_M, ANY_CDF = "users.fading=whole_m", "users.fading=with_cdf"
TIME, PATHS, AMPLIFYING = "time_share", "paths", "link=amplifying"
INTERFERENCE, IMPAIRED_LINK = "relay.interference", {"link.distortion", "link.interference"}
EXACT_LINKS = {"link=steady", "link=with_cdf", "num_satellites", *IMPAIRED_LINK}
# These mark a user's own distribution where only a Laplace transform would do.
LINKS = {*EXACT_LINKS, "link=sampled", "link.fading=own", "link.interference.fading=own"}
LAWS = {WHOLE_M, ANY_CDF}
ARRAY = {ANTENNAS, "relay.antenna_correlation"}
# A scheduler sees the channels themselves, so it need not know how they were drawn.
DRAWS = {*LAWS, "users.fading=sampled", "users.antennas", AGEING, *LINKS, RELAYS, TIME, PATHS}
DRAWS |= {INTERFERENCE, "relay.interference.fading=own"}
# Reports do not change the distribution of the fades, and independent relays' outages multiply.
ALIKE = {AGEING, *EXACT_LINKS, RELAYS, TIME}

_EXACT, _ESTIMATE = ("outage", "user_outage", "estimate_outage"), ("estimate_outage",)
_SCHEDULE, _SELECT, _BEST = ("schedule",), ("select",), "relay.decoding=best_order"
_ALONE = {WEIGHTS, RECEIVER, ZERO_FORCING, *LAWS, *ALIKE}
_SELECTED = {AGEING, RELAYS, TIME, "link=with_cdf"}
_RAYLEIGH = {WEIGHTS, RECEIVER, *ALIKE}
_OVER_BLOCKS = {WEIGHTS, *LAWS, *ALIKE} - IMPAIRED_LINK
_AMPLIFIED = {*_RAYLEIGH, INTERFERENCE, "link.fixed_gain"} - {"link=steady", "link=with_cdf"}

ROUTES = (
    Route("csi", _SCHEDULE, "GIUS", {*DRAWS, WEIGHTS, _BEST}),
    Route("csi", _SCHEDULE, "GIUS", DRAWS, {"relay.decoding=strongest_first"}),
    Route("mimo", _SCHEDULE, "`mimo.schedule`", {*DRAWS, *ARRAY, _BEST}, {ANTENNAS}),
    Route("search", _SCHEDULE, "a beam search through `decode`"),
    Route("rayleigh", _EXACT, "Theorem 2, extended", _RAYLEIGH),
    Route("interfered", _EXACT, "Theorem 2 and a Laplace transform", _RAYLEIGH, {INTERFERENCE}),
    Route("amplified", _EXACT, "an integral over the link", _AMPLIFIED, {AMPLIFYING}),
    Route("nakagami", _EXACT, "a finite sum", {WEIGHTS, *ALIKE}, {WHOLE_M}),
    Route("nulled", _EXACT, "gamma CDFs", {WEIGHTS, ANTENNAS, *ALIKE}, {ZERO_FORCING}),
    Route("alone", _EXACT, "the users' CDFs", _ALONE - {RELAYS}, {ORTHOGONAL}),
    Route("alone", _EXACT[::2], "the users' CDFs", _ALONE, {ORTHOGONAL, RELAYS}),
    Route("cdi", _ESTIMATE, "`cdi.estimate_outage`", {WEIGHTS, RECEIVER, *LAWS, *ALIKE}),
    Route("cdi", _ESTIMATE, "`cdi.estimate_outage`", _OVER_BLOCKS, {BLOCKS}),
    Route("mimo", _ESTIMATE, "`mimo.estimate_outage`", {*ARRAY, *ALIKE}, {ANTENNAS}),
    Route("simulation", _ESTIMATE, "importance sampling, with the link exact if it has a CDF"),
    Route("cdi", _SELECT, "`cdi.select`", {RECEIVER, *_SELECTED, *LINKS}),
    Route("cdi", _SELECT, "`cdi.select`", {*_SELECTED, *LINKS}, {WHOLE_M}),
    Route("cdi", _SELECT, "`cdi.select`", {RECEIVER, *_SELECTED}, {WEIGHTS}),
    Route("cdi", _SELECT, "`cdi.select`", _SELECTED, {WEIGHTS, WHOLE_M}),
    Route("search", _SELECT, "exchanges, judged as `estimate_outage` would"),
)
CLOSED_FORMS = {route.name for route in ROUTES if "outage" in route.methods}


def has_route(method: str, assumptions: Set[str]) -> bool:
    return any(method in route.methods and route.takes(assumptions) for route in ROUTES)


def route_of(method: str, assumptions: Set[str]) -> str:
    """The first that takes them. Only an exact outage can have none, and that is an error."""
    routes = [route for route in ROUTES if method in route.methods]
    for route in routes:
        if route.takes(assumptions):
            return route.name
    suited = (route for route in reversed(routes) if route.needs <= assumptions)
    lacking = min((sorted(route.lacks(assumptions)) for route in suited), key=len)
    causes = " and ".join(_WORDS.get(x, x.replace("=", " = ")) for x in lacking)
    others = sorted(x.split("=")[0] for x in assumptions - ALIKE - {*lacking, WEIGHTS})
    beside = f" beside {' and '.join(others)}" * bool(others)
    raise ValueError(f"{method} has no closed form with {causes}{beside}; use estimate_outage")


def link_is_exact(assumptions: Set[str]) -> bool:
    """Whether the second hop fails apart from the first, with an outage that can be worked out."""
    exact = EXACT_LINKS - IMPAIRED_LINK if BLOCKS in assumptions else EXACT_LINKS
    return {x for x in assumptions if x.startswith("link")} <= exact


def is_paper_model(assumptions: Set[str]) -> bool:
    """Whether the paper's choice of groups is the best for a system, whatever its link."""
    return assumptions <= {*ALIKE, *LINKS}


def in_every_order(assumptions: Set[str]) -> bool:
    """Whether an exhaustive choice of groups must try the orders of each set, on one path."""
    return not is_paper_model(assumptions) and not any("relay.decoding" in x for x in assumptions)


_WORDS = {
    WHOLE_M: "users.fading",
    ANY_CDF: "this users.fading (it has one for Nakagami's whole m up to 32)",
    "users.fading=sampled": "a users.fading that has no cdf",
    "link=sampled": "a link that is only sampled",
    AMPLIFYING: "an amplifying relay",
    "link.fading=own": "your own link.fading",
    "link.fading=none": "interference on a link that amplifies and does not fade",
    "link.interference.fading=own": "your own link.interference.fading",
    "relay.interference.fading=own": "your own relay.interference.fading",
}
