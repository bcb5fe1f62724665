"""Choose among named groups in a `System` or a `BestPath`, by their number or an outage target."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hstc_jax import cdi
from hstc_jax._core.domains import MAX_JOINT, MAX_SCHEDULED, RATE, check_number
from hstc_jax._core.part import shape_of
from hstc_jax._model.listing import Listed
from hstc_jax._solvers.estimate.paths import solver_of
from hstc_jax._solvers.outage.paths import second_hop
from hstc_jax._solvers.select.paths import assumptions_of_all, link_matters
from hstc_jax.files._targets import rate_and_weights
from hstc_jax.system import BestPath, System, Users
from hstc_jax.tables import Groups

TRIALS, TRIALS_PER_STEP = 200_000, 50_000  # of an outage that has no closed form
_UNPROVEN = "the optimum is not proven; this is the best selection found"
_CAPPED = "the search reached its limit, so more groups may meet the target"
_SIZES = (4, MAX_JOINT, 128, MAX_SCHEDULED)  # each compiles once, for every K up to it
_STRIDE = 8  # a K far past the answer is dear, so the search for it grows by one part in this


class Question(NamedTuple):
    """So many groups, or else all that meet the `target`. It gathers the `doubts`."""

    num_scheduled: int | None
    target: float | None
    exact: bool
    doubts: list[str]


def papers_system(groups: Groups, rate: float | None, link: Any, exact: bool) -> System:
    """With one `rate` for all, or with the table's own."""
    common, weights = rate_and_weights(rate, groups.rate)
    if exact and weights is not None:
        raise ValueError("exact needs one rate for all groups")
    users = Users(groups.mean_snr, check_number("rate", common, RATE), rate_weights=weights)
    return System(users, link=link)


def checked_system(system: Any, groups: Groups, **left_out: Any) -> Any:
    """In float64. The arguments that a system holds itself must be `left_out`."""
    if not isinstance(system, System | BestPath):
        raise ValueError(f"system must be a system.System or a BestPath, not {system!r}")
    for name in (name for name, x in left_out.items() if x is not None):
        raise ValueError(f"the system holds its own {name}, so leave that out")
    if system.shape or system.num_users != len(groups.names):
        raise ValueError(
            f"system must be one system with the {len(groups.names)} groups as its users, but it "
            f"has {system.num_users} users and the shape {system.shape}"
        )
    return jax.tree.map(
        lambda x: np.asarray(x, float) if np.asarray(x).dtype.kind == "f" else x, system
    )


def refuse_a_batch(fading: Any) -> None:
    if shape_of(fading):
        raise ValueError(f"fading must be one distribution, but its shape is {fading.shape}")


def too_rare(what: str, trials: int = TRIALS) -> str:
    return f"{what} is too rare for {trials:,} trials, so its estimate may be far off"


def on_each_path(system: Any, change: Callable[[System], System]) -> Any:
    paths = list(map(change, system.paths))
    return BestPath(*paths) if paths[1:] else paths[0]


def best_orders(system: Any, question: Question) -> Callable[[int], np.ndarray]:
    """The best order of any number of groups, each found once. -1 may fill the rest."""
    if not link_matters(system._paths()):
        system = system.replace(link=None, num_satellites=1)
    is_papers = not assumptions_of_all(system._paths())  # then a larger size costs little

    @functools.cache
    def best_of(count: int) -> np.ndarray:
        sizes = (min(x, system.num_users) for x in _SIZES[is_papers:] if x >= count)
        size = next(sizes) if question.num_scheduled is None else None
        if not is_papers:
            return np.asarray(system.select(count, size=size, exhaustive=question.exact).order)
        selector = cdi.optimal if question.exact else cdi.select
        found = selector(system.users.mean_snr, system.users.rate, count, size=size)
        question.doubts.extend([_UNPROVEN] * (not getattr(found, "proven", True)))
        return np.asarray(found.order)

    return best_of


def counts_of(system: Any, best_of: Callable[[int], np.ndarray], question: Question) -> np.ndarray:
    """How many groups each element of the batch serves. One more never lowers the outage."""
    if question.num_scheduled is not None:
        return np.full(system.shape, question.num_scheduled)
    meets = np.zeros(system.shape, int)
    might_meet = meets + min(system.num_users, MAX_SCHEDULED)
    while (is_open := meets < might_meet).any():
        low, high = min(zip(meets[is_open].tolist(), might_meet[is_open].tolist(), strict=True))
        count = min(low + 1 + low // _STRIDE, (low + high + 1) // 2)
        is_met = outage_of(system, best_of(count)).estimate <= question.target
        tells = (meets < count) & (count <= might_meet)
        meets = np.where(tells & is_met, count, meets)
        might_meet = np.where(tells & ~is_met, count - 1, might_meet)
    question.doubts.extend([_CAPPED] * bool(meets.max() == MAX_SCHEDULED < system.num_users))
    return meets


def outage_of(system: Any, order: Any) -> Any:
    trials = TRIALS_PER_STEP if system.shape else TRIALS
    return jax.device_get(system.estimate_outage(jax.random.key(1), trials=trials, order=order))


@jax.jit
def _link_outage(model: Any, order: Any) -> jax.Array:
    return second_hop(Listed.of(model, order), each=False)


def hops_of(system: Any, order: Any) -> tuple[Any, Any]:
    """The outages of the first relay's hops, as the outage study has them."""
    one = system.paths[0].replace(num_relays=1)
    first = outage_of(one.replace(link=None, num_satellites=1), order).estimate
    is_apart = (model := one._checked())._hops_are_independent
    if is_apart and solver_of(model).link_is_exact:
        return first, np.asarray(_link_outage(model, np.asarray(order, np.int32)))
    more = np.maximum(outage_of(one, order).estimate - first, 0)
    return first, more / np.where(is_apart & (first < 1), 1 - first, 1)
