"""The programs to compile. Each task gives its trace, and the decisions or trials that it makes."""

from collections.abc import Callable
from functools import partial
from importlib import resources
from typing import Any

import jax
import numpy as np

from benchmarks.gpu import cards
from benchmarks.peers import plain_jax
from hstc_jax import cdi, channel, csi, learn, mimo, sic, sweep
from hstc_jax.sweep.engine import DeviceGroup, make_plan

Traced = tuple[Any, int]
DRAWS = 100_000


def _on_draws(function: Callable[..., Any], *shape: int, dtype: str = "float32") -> Traced:
    return jax.jit(function).trace(cards.array(*shape, dtype=dtype), cards.array()), shape[0]


def plain(users: int) -> Traced:
    return _on_draws(lambda snr, sinr: plain_jax.gius_rates(snr.T, sinr), DRAWS, users)


def sum_rates(name: str, users: int, draws: int = DRAWS) -> Traced:
    return _on_draws(lambda snr, rate: getattr(csi, name)(snr, rate).sum_rate, draws, users)


def schedules(users: int, draws: int = DRAWS) -> Traced:
    return _on_draws(lambda snr, rate: csi.gius(snr, rate), draws, users)


def with_antennas(users: int, antennas: int) -> Traced:
    return _on_draws(
        lambda h, rate: mimo.schedule(h, rate), DRAWS, users, antennas, dtype="complex64"
    )


def selection() -> Traced:
    return _on_draws(lambda means, rate: cdi.select(means, rate, 10), DRAWS, 40)


def outage_gradient() -> Traced:
    def total(means: Any, rate: Any) -> Any:
        return cdi.outage(means, rate, channel.HEAVY, 1000.0).sum()

    return _on_draws(jax.grad(total), DRAWS, 10)


def simulation(trials: int) -> Traced:
    """The means are constants, which a compiler may try to fold over a whole block of trials."""

    def outage(seed: Any) -> Any:
        uplink = [100.0, 30.0, 10.0], 0.5, channel.AVERAGE, 1000.0
        return cdi.simulate(jax.random.key(seed), *uplink, trials=trials)

    return jax.jit(outage).trace(cards.array(dtype="uint32")), trials


def of_system(method: str) -> Traced:
    """One that takes no quick route."""
    from hstc_jax.system import DecodeForward, Relay, System, Users  # which an earlier commit lacks

    def answer(means: Any, rate: Any) -> Any:
        users, key = Users(means, rate, fading=channel.Rician(3.0)), jax.random.key(0)
        relay = Relay(antennas=2, receiver=sic.Receiver(0.01))
        net = System(users, relay, DecodeForward(channel.AVERAGE, 1000.0))
        if method == "simulate":
            return net.simulate(key, trials=1000)
        if method == "estimate_gradient":
            return net.estimate_gradient(key, trials=1000).estimate.users.mean_snr
        if method == "environment":
            env = learn.Env(net.replace(correlation=0.95), auto_reset=True)
            return env.step(key, env.reset(key)[1], 0)[0].rates
        return net.select(3) if method == "select" else net.schedule(net.sample(key))

    each = jax.vmap(answer, (0, None)) if method == "environment" else answer
    traced, rows = _on_draws(each, 1000, 8)
    return traced, rows * (1000 if method in ("simulate", "estimate_gradient") else 1)


def relayed(method: str) -> Traced:
    """An amplifying relay with interferers at both ends, beside a direct link."""
    from hstc_jax import system  # which an earlier commit lacks

    def answer(means: Any, rate: Any) -> Any:
        users, others = system.Users(means, rate), system.Interference([2.0, 0.5])
        onward = system.AmplifyForward(channel.AVERAGE, 1000.0, interference=others)
        net = system.System(users, system.Relay(interference=others), onward, time_share=0.5)
        if method == "outage":
            return net.outage()
        direct = system.System(users.replace(mean_snr=means / 30))
        both = system.BestPath(net, direct).replace(decoding="joint")
        return both.simulate(jax.random.key(0), trials=1000)

    traced, rows = _on_draws(answer, 1000, 3)
    return traced, rows * (1000 if method == "simulate" else 1)


def step(scenario: sweep.Scenario) -> Traced:
    """At the size that a long run grows to."""
    team = DeviceGroup([cards.device()])
    part = make_plan(scenario, {}, team).parts[-1]
    if hasattr(part, "most_lanes"):  # which an earlier commit lacks
        part = part.with_lanes(part.most_lanes, scenario.trials, len(part.points.rows))
    return part.traced(team), part.layout.blocks * part.layout.block_size * len(part.points.rows)


def gius_step(users: int) -> Traced:
    parameters = {"num_users": users, "rate": np.linspace(0.5, 3, 16), "mean_snr": 20}
    return step(sweep.Scenario(trials=10**7, schedulers=["gius"], parameters=parameters))


def example_step(study: str) -> Traced:
    file = resources.files("hstc_jax.sweep") / "examples" / f"{study}.toml"
    return step(sweep.Scenario.from_file(str(file)).replace(trials=10**6))


TASKS: dict[str, Callable[[], Traced]] = {
    **{f"plain form, N = {n}": partial(plain, n) for n in (20, 64)},
    **{f"gius, N = {n}": partial(sum_rates, "gius", n) for n in (20, 64, 1000)},
    "gius with order and mask, N = 20": partial(schedules, 20),
    "gius with order and mask, 32 draws of N = 64": partial(schedules, 64, 32),
    "gius, 10 million draws of N = 20": partial(sum_rates, "gius", 20, 10**7),
    "lbus, N = 20": partial(sum_rates, "lbus", 20),
    "optimal, N = 20": partial(sum_rates, "optimal", 20),
    "mimo.schedule, N = 10, L = 2": partial(with_antennas, 10, 2),
    "select, M = 40, K = 10": selection,
    "outage's gradient, K = 10": outage_gradient,
    **{f"simulate, {n:,} trials": partial(simulation, n) for n in (10**4, 10**8, 2 * 10**9)},
    **{f"System.{x}": partial(of_system, x) for x in ("schedule", "select", "simulate")},
    "System.estimate_gradient": partial(of_system, "estimate_gradient"),
    "a reset and a step of learn.Env": partial(of_system, "environment"),
    **{f"amplifying, {x}": partial(relayed, x) for x in ("outage", "simulate")},
    **{f"GIUS sweep, N = {n}": partial(gius_step, n) for n in (20, 100)},
    **{f"{x} example, a million trials": partial(example_step, x) for x in ("sum_rate", "outage")},
}


def measure(name: str) -> dict[str, float]:
    return cards.measure(TASKS[name])


def warm_up() -> None:
    """Start the compiler, which a first program would otherwise pay for."""
    cards.measure(partial(_on_draws, lambda x, y: x.sum(0) * y, 8, 8))
