"""The simulator, and what a `System` costs beside the functions of the paper's model."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from benchmarks.harness import OURS, Bench, close, peer, race, renamed, table, within_noise
from benchmarks.outage import COUNT, RATE, groups
from benchmarks.peers import numpy_simulation, scipy_amplified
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
_RELAYED: dict[str, dict[str, Any]] = {
    "3 users and an amplifier in heavy shadow": {"link": _HEAVY, "amplifies": True},
    "3 users and 2 interferers": {"inrs": np.float32([2, 0.5])},
    "3 users, decoded jointly": {"decoding": "joint"},
    "3 users and a direct link": {"direct": np.float32([9, 3, 1])},
}
_RELAYED["all of those"] = {name: x for given in _RELAYED.values() for name, x in given.items()}


def _system(mean_snr: Any, rate: Any, **changes: Any) -> Any:
    from hstc_jax.system import System, Users  # which an earlier commit lacks

    return System(Users(mean_snr, rate)).replace(**changes)


def simulated(by_system: bool, trials: int, given: dict[str, Any]) -> Any:
    model, key = numpy_simulation.Model(**given), jax.random.key(0)
    link = () if model.link is None else (channel.ShadowedRician(*model.link[:3]), model.link[3])
    law, users = None if model.m is None else channel.Nakagami(model.m), model[:2]
    if not by_system:
        found = cdi.simulate(
            key, *users, *link, trials=trials, user_fading=law, decoding=model.decoding
        )
        return found.outage.estimate
    from hstc_jax import system

    net = _system(*users, fading=law, decoding=model.decoding)
    if model.inrs is not None:
        net = net.replace(interference=system.Interference(model.inrs))
    if link:
        net = net.replace(
            link=(system.AmplifyForward if model.amplifies else system.DecodeForward)(*link)
        )
    if model.direct is not None:
        net = system.BestPath(net, _system(model.direct, model.rate, decoding=model.decoding))
    return net.simulate(key, trials=trials).outage.estimate


def _simulations(bench: Bench, tasks: dict[str, Any], by_function: bool) -> Iterator[Any]:
    trials = bench.size(4_000_000)
    for task, changes in tasks.items():
        given = {"means": np.float32([200, 50, 10]), "rate": 0.5} | changes
        contenders = bench.called(simulated, False, trials, given) if by_function else {}
        contenders |= renamed(bench.only(OURS).called(simulated, True, trials, given), "a System")
        for name in ("plain", "tuned"):
            model = numpy_simulation.Model(**given)
            contenders[f"NumPy, {name}"] = peer(getattr(numpy_simulation, name), trials, model)
        yield race(f"{trials:,} trials of {task}", contenders, within_noise(trials))


def simulator(bench: Bench) -> Iterator[Any]:
    """Run it with --cores 1, as NumPy has."""
    return _simulations(bench, _SIMULATIONS, True)


def relayed_simulator(bench: Bench) -> Iterator[Any]:
    """The same for the parts that only a `System` has."""
    return _simulations(bench, _RELAYED, False)


def amplified(means: Any, rate: float, powers: Any, laws: Any) -> Any:
    from hstc_jax.system import AmplifyForward

    return _system(means, rate, link=AmplifyForward(channel.ShadowedRician(*laws), powers)).outage()


def amplified_outage(bench: Bench) -> Iterator[Any]:
    """Run it with --cores 1, as SciPy has."""
    points, average = bench.size(1000), np.float32([0.126, 10.1, 0.835])
    given = np.float32([200, 50, 10]), 0.1, np.geomspace(10, 1e5, points, dtype=np.float32)
    each = average[:, None] * np.linspace([1, 0.2, 0.2], 1, points, dtype=np.float32).T
    for task, laws in {"one law": average, "a law for each": each}.items():
        contenders = bench.only(OURS).called(amplified, *given, laws)
        contenders["SciPy's quad"] = peer(scipy_amplified.by_quad, *given, laws)
        contenders["SciPy, one rule for all"] = peer(scipy_amplified.by_one_rule, *given, laws)
        yield race(f"Amplified outage at {points:,} powers, {task}", contenders, close(1e-4))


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
