"""Choose among named groups in any `System` or `BestPath`, at one moment or along a pass."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hstc_jax._core.domains import MAX_JOINT, MAX_SCHEDULED
from hstc_jax._core.trials import FEW_EVENTS
from hstc_jax.system import AmplifyForward, BestPath, DecodeForward, System
from hstc_jax.tables import Groups

_TRIALS, _TRIALS_PER_STEP = 200_000, 50_000  # of an outage that has no closed form
_UNDERSAMPLED = "{} is too rare for {:,} trials, so its estimate may be far off"
_SIZES = (4, MAX_JOINT, 128, MAX_SCHEDULED)  # each compiles once, for every K up to it


def _on_each_path(system: Any, change: Callable[[System], System]) -> Any:
    paths = list(map(change, system.paths))
    return BestPath(*paths) if paths[1:] else paths[0]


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


def _estimate(system: Any, order: Any) -> Any:
    trials = _TRIALS_PER_STEP if system.shape else _TRIALS
    return system.estimate_outage(jax.random.key(1), trials=trials, order=order)


def orders_by_size(system: Any, count: int | None, exact: bool) -> Iterator[np.ndarray]:
    """The best order of `count` groups; or without one, of 1, 2 and so on, filled with -1."""
    if count is not None:
        yield np.asarray(system.select(count, exhaustive=exact).order)
        return
    for number in range(1, min(system.num_users, MAX_SCHEDULED) + 1):
        size = min(next(x for x in _SIZES if x >= number), system.num_users)
        yield np.asarray(system.select(np.int32(number), size=size, exhaustive=exact).order)


def while_they_meet(
    system: Any, orders: Iterator[np.ndarray], target: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each of the `orders`, and where in the batch it and all before it meet the `target`."""
    still = np.ones(system.shape, bool)
    for order in orders:
        still = still & (np.asarray(_estimate(system, order).estimate) <= target)
        if not still.any():
            return
        yield order, still


def _hops(system: Any, order: Any) -> tuple[Any, Any]:
    """The outages of the first relay's hops, as the outage study has them."""
    one = system.paths[0].replace(num_relays=1)
    both, first = (
        np.asarray(_estimate(x, order).estimate)
        for x in (one, one.replace(link=None, num_satellites=1))
    )
    more = np.maximum(both - first, 0)
    is_apart = not isinstance(one.link, AmplifyForward)
    return first, more / np.where(is_apart & (first < 1), 1 - first, 1)


def describe(system: Any, order: list[int], step: float, doubts: list[str]) -> dict[str, Any]:
    """The figures of `files.select`. Its changes are on common random numbers."""
    found = _estimate(system, order)
    doubts += [_UNDERSAMPLED.format("the outage", _TRIALS)] * bool(found.undersampled)

    def change(altered: Callable[[System], System]) -> float:
        return float(_estimate(_on_each_path(system, altered), order).estimate - found.estimate)

    def with_more_on(group: int, path: System) -> System:
        gains = np.where(np.arange(system.num_users) == group, step, 1)
        return path.replace(mean_snr=path.users.mean_snr * gains)

    def with_more_at_relay(path: System) -> System:
        return path.replace(power=path.link.power * step) if hasattr(path.link, "power") else path

    try:
        by_user = system.user_outage(order)
    except ValueError:  # it has no closed form
        counted = system.simulate(jax.random.key(1), trials=_TRIALS, order=order).user_outage
        by_user, is_rare = counted.estimate, min(counted.events[x] for x in order) < FEW_EVENTS
        doubts += [_UNDERSAMPLED.format("some group's own outage", _TRIALS)] * bool(is_rare)
    first, second = _hops(system, order)
    return {
        "outage": float(found.estimate),
        "outage_low": float(found.low),
        "outage_high": float(found.high),
        "first_hop_outage": float(first),
        "second_hop_outage": float(second),
        "relaxed_bound": None,
        "change_for_1_db_at_relay": change(with_more_at_relay),
        "groups": [(float(by_user[x]), change(functools.partial(with_more_on, x))) for x in order],
    }


def fading_of(system: Any) -> Any:
    """That of the link which a pass follows, if it has one."""
    link = system.paths[0].link
    if not isinstance(link, DecodeForward | AmplifyForward):
        raise ValueError("along a pass, the system needs a DecodeForward or an AmplifyForward link")
    return link.fading


def _at_the_steps(path: System, gain: np.ndarray, distribution: Any) -> System:
    """With so much more power to the satellite at each step, and this fading unless it is None."""
    if path.link is not None:
        changes = {} if distribution is None else {"fading": distribution}
        return path.replace(link=path.link.replace(power=path.link.power * gain, **changes))
    if getattr(distribution, "shape", ()):
        distribution = jax.tree.map(lambda x: jnp.asarray(x)[..., None], distribution)
    users = path.users if distribution is None else path.users.replace(fading=distribution)
    return path.replace(users=users.replace(mean_snr=gain[:, None] * users.mean_snr))


def _last_that_meets(system: Any, tried: list[Any], doubts: list[str]) -> tuple[Any, ...]:
    """For each step, that order and its three outages. `tried` is from `while_they_meet`."""
    (steps,), places = system.shape, max([1, *(x.shape[-1] for x, _ in tried)])
    best, outages, left = np.full((steps, places), -1), np.zeros((3, steps)), np.ones(steps, bool)
    for order, meets in reversed(tried):
        takes, left = meets & left, left & ~meets
        if takes.any():
            found, size = _estimate(system, order), order.shape[-1]
            best[takes, :size] = np.broadcast_to(order, (steps, size))[takes]
            figures = np.broadcast_arrays(found.estimate, *_hops(system, order))
            outages[:, takes] = np.array(figures)[:, takes]
            is_rare = np.asarray(found.undersampled)[takes].any()
            doubts += [_UNDERSAMPLED.format("the outage", _TRIALS_PER_STEP)] * bool(is_rare)
    return best, *outages


def along(
    system: Any, keeps_fading: bool, count: int | None, target: Any, exact: bool, doubts: list[str]
) -> Callable[[Any, np.ndarray], tuple[Any, ...]]:
    """Each step's order and outages, from its fading and power. All links move together."""
    first, *others = system.paths
    link_matters = others or first.users.rate_weights is not None
    link_matters = link_matters or isinstance(first.link, AmplifyForward)
    # Otherwise each order is found once, and only when some step comes to need it.
    shared = orders_by_size(first.replace(link=None, num_satellites=1), count, exact)

    def choose(distribution: Any, power: np.ndarray) -> tuple[Any, ...]:
        nonlocal shared
        shared, again = itertools.tee(shared)
        gain, distribution = power / first.link.power, None if keeps_fading else distribution
        net = _on_each_path(system, lambda path: _at_the_steps(path, gain, distribution))
        orders = orders_by_size(net, count, exact) if link_matters else again
        if count is None:
            return _last_that_meets(net, list(while_they_meet(net, orders, target)), doubts)
        return _last_that_meets(net, [(next(orders), np.ones(len(power), bool))], doubts)

    return choose
