"""Choose among named groups in a `System` or a `BestPath`, by their number or an outage target."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hstc_jax import cdi
from hstc_jax._core.distributions import refuse_inaccurate
from hstc_jax._core.domains import MAX_JOINT, MAX_SCHEDULED, RATE, check_number
from hstc_jax._core.estimates import ACCURACY
from hstc_jax._core.part import shape_of
from hstc_jax._core.routes import CLOSED_FORMS
from hstc_jax._solvers.estimate.paths import hop_by_hop, solver_of
from hstc_jax._solvers.select.paths import assumptions_of_all, link_matters
from hstc_jax.files._targets import rate_and_weights
from hstc_jax.system import AmplifyForward, BestPath, System, Users
from hstc_jax.tables import Groups

TRIALS, TRIALS_PER_STEP = 200_000, 50_000  # of an outage that has no closed form
_UNPROVEN = "the optimum is not proven; this is the best selection found"
_CAPPED = "the search reached its limit, so more groups may meet the target"
_SIZES = (4, MAX_JOINT, 128, MAX_SCHEDULED)  # each compiles once, for every K up to it
_STRIDE = 8  # a K far past the answer is dear, so the search for it grows by one part in this
_hop_by_hop = jax.jit(hop_by_hop, static_argnums=(3, 4))


class Question(NamedTuple):
    """So many groups, or else all that meet the `target`. It gathers the `doubts`."""

    num_scheduled: int | None
    target: Any
    exact: bool
    doubts: list[str]


class Judged(NamedTuple):
    """An order's `Estimate`, and a function for the outages of the first relay's two hops."""

    outage: Any
    hops: Callable[[], tuple[Any, Any]]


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


def counts_of(system: Any, judge: Callable[[int], Judged], question: Question) -> np.ndarray:
    """How many groups each element of the batch serves. One more never lowers the outage."""
    if question.num_scheduled is not None:
        return np.full(system.shape, question.num_scheduled)
    meets = np.zeros(system.shape, int)
    might_meet = meets + min(system.num_users, MAX_SCHEDULED)
    while (is_open := meets < might_meet).any():
        low, high = min(zip(meets[is_open].tolist(), might_meet[is_open].tolist(), strict=True))
        count = min(low + 1 + low // _STRIDE, (low + high + 1) // 2)
        is_met = judge(count).outage.estimate <= question.target
        tells = (meets < count) & (count <= might_meet)
        meets = np.where(tells & is_met, count, meets)
        might_meet = np.where(tells & ~is_met, count - 1, might_meet)
    question.doubts.extend([_CAPPED] * bool(meets.max() == MAX_SCHEDULED < system.num_users))
    return meets


def judged(system: Any, order: np.ndarray) -> Judged:
    (model, *others), key = system._paths(), jax.random.key(1)
    if others or (solver := solver_of(model)).route not in CLOSED_FORMS:
        trials = TRIALS_PER_STEP if system.shape else TRIALS
        found = jax.device_get(system.estimate_outage(key, trials=trials, order=order))
        return Judged(found, functools.partial(_hops_of, system.paths[0], order))
    # One small program then gives the outage and both hops.
    outage, first, second = jax.device_get(_hop_by_hop(model, order, key, solver, 0))
    half = ACCURACY[outage.dtype.name] * refuse_inaccurate(outage)
    found = cdi.Estimate(outage, 0 * half, outage - half, np.minimum(outage + half, 1), half < 0)
    return Judged(found, lambda: (first, second))


def judge_of(system: Any, best_of: Callable[[int], np.ndarray]) -> Callable[[int], Judged]:
    return functools.cache(lambda count: judged(system, best_of(count)))


def _hops_of(path: System, order: np.ndarray) -> tuple[Any, Any]:
    one = path.replace(num_relays=1)
    both = judged(one, order).outage.estimate
    first = judged(one.replace(link=None, num_satellites=1), order).outage.estimate
    is_apart = not isinstance(one.link, AmplifyForward)
    return first, np.maximum(both - first, 0) / np.where(is_apart & (first < 1), 1 - first, 1)
