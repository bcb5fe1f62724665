"""What a researcher waits for in a notebook: a run of edits, a grid, and an outage study."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks import worker
from benchmarks.harness import OURS, Bench, peer, race, table, within_noise
from benchmarks.peers import jax_simulation, numpy_grid
from benchmarks.waiting import first_in
from hstc_jax import channel, learn, sic
from hstc_jax.system import AmplifyForward, DecodeForward, Relay, System, Users

_MEANS, _RATE, _POWER = np.float32([2000, 300, 60, 15]), 0.5, 1000.0
_FIRST = {"users": 3, "trials": 200_000}
# Each is made on top of those before it.
EDITS: dict[str, dict[str, Any]] = {
    "the first call": {},
    "K": {"users": 4},
    "the law": {"k_factor": 3.0},
    "a receiver": {"residual": 0.001},
    "an amplifier": {"amplifies": True},
    "the decoding": {"strongest_first": True},
    "antennas": {"antennas": 2},
    "trials": {"trials": 300_000},
}


def _system(given: dict[str, Any]) -> System:
    fading = channel.Rician(given["k_factor"]) if "k_factor" in given else None
    relay = Relay(
        antennas=given.get("antennas", 1),
        receiver=sic.Receiver(given["residual"]) if "residual" in given else None,
        decoding="strongest_first" if "strongest_first" in given else "in_order",
    )
    link = (AmplifyForward if "amplifies" in given else DecodeForward)(channel.AVERAGE, _POWER)
    return System(Users(_MEANS[: given["users"]], _RATE, fading=fading), relay, link)


def answer(method: str, given: dict[str, Any]) -> Any:
    key, trials = jax.random.key(0), given["trials"]
    if method == "plain JAX":
        return jax_simulation.outage(key, _MEANS[: given["users"]], _RATE, _POWER, **given)
    net = _system(given)
    if method == "select":
        return net.select(given["users"] - 1).outage
    if method == "a step of Env":
        env = learn.Env(net)
        return env.step(key, env.reset(key)[1], 0)[2]
    found = getattr(net, method)(key, trials=trials if method == "simulate" else trials // 10)
    return found.outage.estimate if method == "simulate" else found.estimate


def _run_of_edits(process: worker.Worker, method: str) -> dict[str, float]:
    given, found = dict(_FIRST), {}
    for name, edit in EDITS.items():
        given |= edit
        found[name] = first_in(process, partial(answer, method, given))["ms"]
    return found


def edits(bench: Bench) -> Iterator[Any]:
    """In a new process, with compiling."""
    each = {name: _run_of_edits(x, "simulate") for name, x in bench.in_new_processes()}
    for _, process in bench.only(OURS).in_new_processes():
        each["plain JAX"] = _run_of_edits(process, "plain JAX")
    for edit in EDITS:
        yield table(f"simulate, {edit}", {name: {"ms": x[edit]} for name, x in each.items()})
    yield table("simulate, all edits", {name: {"ms": sum(x.values())} for name, x in each.items()})


def other_edits(bench: Bench) -> Iterator[Any]:
    """The same run, for the other methods."""
    for method in ("estimate_outage", "estimate_gradient", "select", "a step of Env"):
        each = {name: _run_of_edits(x, method) for name, x in bench.in_new_processes()}
        found = {name: {"ms": sum(x.values())} for name, x in each.items()}
        yield table(f"{method}, all edits", found)


_SHARES, _RATES = np.float32([1, 0.1, 0.01]), np.float32([0.1, 0.2, 0.3, 0.4])
_POWERS, _LINK = np.geomspace(10, 1e6, 11, dtype=np.float32), (0.126, 10.1, 0.835)


def on_a_grid(trials: int, amplifies: bool) -> Any:
    users = Users(_POWERS[:, None, None] * _SHARES, _RATES, fading=channel.Rician(3.0))
    kind = AmplifyForward if amplifies else DecodeForward
    link = kind(channel.ShadowedRician(*_LINK), _POWERS[:, None])
    net = System(users, Relay(receiver=sic.Receiver(0.001)), link)
    return net.simulate(jax.random.key(0), trials=trials).outage.estimate


def grid(bench: Bench) -> Iterator[Any]:
    """Once compiled. Run it with --cores 1, as NumPy has."""
    trials = bench.size(2**20)
    for amplifies in (True, False):
        given = trials, _SHARES, _POWERS, _RATES, 3.0, 0.001, _LINK, amplifies
        contenders = bench.called(on_a_grid, trials, amplifies)
        contenders["NumPy"] = peer(numpy_grid.outage, *given)
        task = f"11 powers and 4 rates, with a relay that {'amplifies' if amplifies else 'decodes'}"
        yield race(task, contenders, within_noise(trials))


_STUDY = """study = "outage"
trials = {trials}
group_mean_snr = [1, 0.1, 0.01]
together = ["user_power_db", "relay_power_db"]
[parameters]
num_scheduled = 3
fades_per_trial = 1000
rate = [0.1, 0.2, 0.3, 0.4]
user_power_db = {{ start = 10, stop = 60, count = 11 }}
relay_power_db = {{ start = 10, stop = 60, count = 11 }}
residual = [0, 0.001, 0.01]
user_rician_k = [1, 3, 10]
shadowing = ["heavy", "average", "light"]
relaying = "amplify"
"""


def outage_study(bench: Bench) -> Iterator[Any]:
    """The whole command, from an empty cache, for 1,188 points of 100,000 slots."""

    def once(tree: Path) -> None:
        with tempfile.TemporaryDirectory() as folder:
            scenario = Path(folder, "study.toml")
            scenario.write_text(_STUDY.format(trials=bench.size(100)))
            worker.run_command(tree, Path(folder), "sweep", scenario, "--out", Path(folder, "out"))

    yield race("The outage study", {name: peer(once, x) for name, x in bench.trees.items()}, None)
