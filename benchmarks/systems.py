"""The simulator, and what a `System` costs beside the functions of the paper's model."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.harness import OURS, Bench, close, peer, race, renamed, table
from benchmarks.outage import COUNT, RATE, groups
from benchmarks.peers import numpy_simulation
from benchmarks.waiting import first_in
from hstc_jax import cdi, channel, csi, sic

_HEAVY = (0.063, 0.739, 8.97e-4, 1000.0)
_SIMULATIONS: dict[str, dict[str, Any]] = {
    "3 users": {},
    "10 users": {"means": np.geomspace(2000, 10, 10, dtype=np.float32)},
    "3 users and a link in heavy shadow": {"link": _HEAVY},
    "3 users, strongest first": {"decoding": "strongest_first"},
    "3 Nakagami users": {"m": 2.5},
}


def _system(mean_snr: Any, rate: Any, **changes: Any) -> Any:
    from hstc_jax.system import System, Users  # which an earlier commit lacks

    return System(Users(mean_snr, rate)).replace(**changes)


def simulated(by_system: bool, trials: int, given: dict[str, Any]) -> Any:
    from_link = given.get("link")
    link = () if from_link is None else (channel.ShadowedRician(*from_link[:3]), from_link[3])
    law = channel.Nakagami(given["m"]) if "m" in given else None
    key, users = jax.random.key(0), (given["means"], given["rate"])
    decoding = given.get("decoding", "in_order")
    if not by_system:
        found = cdi.simulate(key, *users, *link, trials=trials, user_fading=law, decoding=decoding)
        return found.outage.estimate
    from hstc_jax.system import DecodeForward

    net = _system(*users, fading=law, decoding=decoding)
    net = net.replace(link=DecodeForward(*link) if link else None)
    return net.simulate(key, trials=trials).outage.estimate


def simulator(bench: Bench) -> Iterator[Any]:
    """Run it with --cores 1, as NumPy has."""
    trials = bench.size(4_000_000)
    for task, changes in _SIMULATIONS.items():
        given = {"means": np.float32([200, 50, 10]), "rate": 0.5} | changes
        contenders = bench.called(simulated, False, trials, given)
        contenders |= renamed(bench.only(OURS).called(simulated, True, trials, given), "a System")
        for name in ("plain", "tuned"):
            contenders[f"NumPy, {name}"] = peer(
                partial(getattr(numpy_simulation, name), trials, **given)
            )
        yield race(f"{trials:,} trials of {task}", contenders, close(20 / trials**0.5))


def answer(method: str, by_system: bool, values: Any, rate: Any) -> Any:
    if not by_system:
        if method == "schedule":
            return csi.gius(values, rate).sum_rate
        return (
            cdi.select(values, rate, COUNT).outage
            if method == "select"
            else cdi.outage(values, rate)
        )
    if method == "schedule":
        return _system(np.ones(values.shape[-1], np.float32), rate).schedule(values).sum_rate
    net = _system(values, rate)
    return net.select(COUNT).outage if method == "select" else net.outage()


def papers_system(bench: Bench) -> Iterator[Any]:
    """Plain calls, with their checks; and then the first of each in a new process."""
    snr = np.random.default_rng(0).exponential(20, (bench.size(200_000), 20)).astype(np.float32)
    tasks = {
        "schedule": (snr, 0.9),
        "outage": (groups(bench.size(1_000_000), COUNT), RATE),
        "select": (groups(bench.size(2000), 40), RATE),
    }
    for method, given in tasks.items():
        contenders = bench.called(answer, method, False, *given)
        contenders |= renamed(bench.only(OURS).called(answer, method, True, *given), "a System")
        yield race(f"{method}, {len(given[0]):,} rows", contenders, close(1e-5))
        found: dict[str, Any] = {}
        for _ in range(3):
            for by_system, trees in ((False, bench), (True, bench.only(OURS))):
                for label, process in trees.in_new_processes():
                    label += ", a System" * by_system
                    first = first_in(
                        process, partial(answer, method, by_system, given[0][:100], given[1])
                    )
                    found[label] = min(found.get(label, first), first, key=lambda x: x["ms"])
        yield table(f"The first {method}", found)


def searched_sum_rate(snr: Any, rate: Any, residual: Any) -> Any:
    net = _system(np.ones(snr.shape[-1], np.float32), rate, receiver=sic.Receiver(residual))
    return net.schedule(snr).sum_rate


def searched_groups(mean_snr: Any, changes: dict[str, Any]) -> Any:
    return _system(mean_snr, 0.5, **changes).select(3).order


def general_searches(bench: Bench) -> Iterator[Any]:
    """Each beside the paper's model. Their questions differ, so no answers are compared."""
    bench = bench.only(OURS)
    for users in (8, 20):
        snr = np.random.default_rng(0).exponential(20, (bench.size(500), users)).astype(np.float32)
        contenders = renamed(bench.called(answer, "schedule", True, snr, 0.9), "the paper's")
        contenders |= renamed(bench.called(searched_sum_rate, snr, 0.9, 0.01), "with a residual")
        yield race(f"schedule, N = {users}, {len(snr)} draws", contenders, None)
    means, contenders = groups(bench.size(50), 8), {}
    for name, changes in {
        "the paper's": {},
        "orthogonal": {"decoding": "orthogonal"},
        "Rician users": {"fading": channel.Rician(3.0)},
        "strongest first": {"decoding": "strongest_first"},
    }.items():
        contenders |= renamed(bench.called(searched_groups, means, changes), name)
    yield race(f"select, M = 8, K = 3, {len(means)} draws", contenders, None)
