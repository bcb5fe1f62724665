"""Choose among named groups in any `System` or `BestPath`, at one moment or along a pass."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hstc_jax._core.domains import MAX_SCHEDULED, MOST_JOINT
from hstc_jax._core.trials import FEW_EVENTS
from hstc_jax.system import AmplifyForward, BestPath, DecodeForward, System
from hstc_jax.tables import Groups

_TRIALS, _TRIALS_A_STEP = 200_000, 50_000  # of an outage that has no closed form
_UNDERSAMPLED = "{} is too rare for {:,} trials, so its estimate may be far off"
_SIZES = (4, MOST_JOINT, 128, MAX_SCHEDULED)  # each compiles once, for every K up to it


def _paths(system: Any) -> tuple[System, ...]:
    return system.paths if isinstance(system, BestPath) else (system,)


def _on_each_path(system: Any, change: Callable[[System], System]) -> Any:
    paths = list(map(change, _paths(system)))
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
    trials = _TRIALS_A_STEP if system.shape else _TRIALS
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
    one = _paths(system)[0].replace(num_relays=1)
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


def law_of(system: Any) -> Any:
    """That of the link which a pass follows, if it has one."""
    link = _paths(system)[0].link
    if not isinstance(link, DecodeForward | AmplifyForward):
        raise ValueError("along a pass, the system needs a DecodeForward or an AmplifyForward link")
    return link.fading


def along(
    system: Any, keeps_law: bool, count: int | None, target: Any, exact: bool, doubts: list[str]
) -> Callable[[Any, np.ndarray], tuple[Any, ...]]:
    """From each step's law and power, its order and outages. All links gain and lose together."""
    first = _paths(system)[0]
    is_alike = system is first and first.users.rate_weights is None
    is_alike &= isinstance(first.link, DecodeForward)
    unlinked = first.replace(link=None, num_satellites=1)
    known: list[np.ndarray] = []
    unknown = orders_by_size(unlinked, count, exact)

    def same_at_every_step() -> Iterator[np.ndarray]:
        yield from list(known)
        for order in unknown:
            known.append(order)
            yield order

    def choose(law: Any, power: np.ndarray) -> tuple[Any, ...]:
        gain = power / first.link.power

        def at_the_steps(path: System) -> System:
            if path.link is not None:
                fading = path.link.fading if keeps_law else law
                return path.replace(
                    link=path.link.replace(fading=fading, power=path.link.power * gain)
                )
            each = (
                jax.tree.map(lambda x: jnp.asarray(x)[..., None], law)
                if getattr(law, "shape", ())
                else law
            )
            changes = {"fading": path.users.fading if keeps_law else each}
            return path.replace(
                users=path.users.replace(mean_snr=gain[:, None] * path.users.mean_snr, **changes)
            )

        net = _on_each_path(system, at_the_steps)
        orders = same_at_every_step() if is_alike else orders_by_size(net, count, exact)
        everywhere = np.ones(len(power), bool)
        tried = (
            [(next(orders), everywhere)] if count else list(while_they_meet(net, orders, target))
        )
        best = np.full((len(power), max([1, *(x.shape[-1] for x, _ in tried)])), -1)
        outages, left = np.zeros((3, len(power))), everywhere
        for order, meets in reversed(tried):
            if (takes := meets & left).any():
                found, left = _estimate(net, order), left & ~meets
                best[takes, : order.shape[-1]] = np.broadcast_to(
                    order, (len(power), order.shape[-1])
                )[takes]
                outages[:, takes] = np.array(
                    np.broadcast_arrays(found.estimate, *_hops(net, order))
                )[:, takes]
                is_rare = np.asarray(found.undersampled)[takes].any()
                doubts.extend([_UNDERSAMPLED.format("the outage", _TRIALS_A_STEP)] * bool(is_rare))
        return best, *outages

    return choose
