"""The main jobs: the first call, the rate once compiled, the peak memory, and the peers' rates.

An accelerator gets more work than the host's peers do, so rates are compared, and not times.
"""

import importlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks import worker
from benchmarks.device.child import explained
from benchmarks.device.judging import require
from benchmarks.device.needs import version_of
from benchmarks.harness import close
from benchmarks.peers import numpy_cdi, numpy_csi, numpy_simulation
from hstc_jax import cdi, channel, csi
from hstc_jax._core.platform import on_cpu, platform, usable_cores

_KERNEL = "CUDA kernel"
_MORE_ON_AN_ACCELERATOR = 32
_SECONDS_EACH, _MOST_ROUNDS = 1.0, 5
_USERS, _RATES = 20, np.linspace(0.5, 3, 16)
_RATE, _LOW_RATE, _COUNT = 0.9, 0.02, 10
_SINR, _LOW_SINR = numpy_csi.target_sinr(_RATE), np.float32(2**_LOW_RATE - 1)


class Run(NamedTuple):
    """A `call` does so many units of `work`."""

    call: Callable[[], Any]
    work: int


class Job(NamedTuple):
    """A peer's answer must `agree` with ours. Each is made only when its turn comes."""

    unit: str
    ours: Run
    peers: dict[str, Callable[[], Run]]
    agree: Callable[[Any, Any], bool]


def _timed(run: Run) -> tuple[float, float, Any]:
    """The first call's seconds, the best rate after it, and its answer."""
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < _SECONDS_EACH and len(times) <= _MOST_ROUNDS):
        began = time.perf_counter()
        found = jax.block_until_ready(run.call())
        times.append(time.perf_counter() - began)
    return times[0], run.work / min(times[1:]), found


def _measured(make: Callable[[], Job]) -> str:
    job = make()
    first, rate, found = _timed(job.ours)
    peak = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    memory = f"{peak / 1e6:,.0f} MB" if peak else f"{worker.peak_resident_mb():,.0f} MB of process"
    words = [f"first call {first:.1f} s; {rate / 1e6:,.3g} million {job.unit} a second; {memory}"]

    def raced(name: str, peer: Callable[[], Run]) -> str:
        if name != "NumPy" and not version_of("numba"):
            return f"no {name}, as numba is not installed"
        if name == _KERNEL and not _numba("cuda").is_available():
            return f"no {name}, as Numba's CUDA target is not installed"
        _, its_rate, expected = _timed(peer())
        require(job.agree(jax.device_get(found), expected), "its answer differs from ours")
        return f"{rate / its_rate:,.3g} x {name}" + f" on {usable_cores()} cores" * (
            name == "Numba"
        )

    faults = []
    for name in (x for x in job.peers if x != _KERNEL or platform() == "gpu"):
        try:
            words.append(raced(name, job.peers[name]))
        except Exception as error:  # our own figures are still worth having
            faults.append(f"but {name} failed: {explained(error)}")
    require(not faults, "; ".join(words + faults))
    return "; ".join(words)


def _numba(name: str) -> Any:
    return importlib.import_module(f"benchmarks.peers.numba_{name}")


def _ours(count: int) -> int:
    return count if on_cpu() else count * _MORE_ON_AN_ACCELERATOR


def _on_the_same_rows(tolerance: float, exceptions: float) -> Callable[[Any, Any], bool]:
    def agree(found: Any, expected: Any) -> bool:
        rows = len(jax.tree.leaves(expected)[0])
        return close(tolerance, exceptions)(jax.tree.map(lambda x: x[:rows], found), expected)

    return agree


def _compiled(function: Callable[[Any], Any], rows: np.ndarray) -> Run:
    """A plain call, of an array that is on the device already."""
    return Run(partial(jax.jit(function), jax.block_until_ready(jax.device_put(rows))), len(rows))


def _sweep(name: str, trials: int = 200_000) -> Job:
    from benchmarks.sweeps import mean_rates

    sinrs = np.float32([numpy_csi.target_sinr(x) for x in _RATES])

    def run(function: Callable[[int], Any], trials: int) -> Run:
        return Run(partial(function, trials), trials * len(_RATES))

    def in_numpy(trials: int) -> Any:
        return numpy_csi.sweep(getattr(numpy_csi, f"{name}_sorted"), _USERS, _RATES, trials)[:, 0]

    def in_numba(trials: int) -> Any:
        return _numba("csi").sweep(name, _USERS, sinrs, trials)[:, 0]

    def in_cuda(trials: int) -> Any:
        return _numba("cuda").sweep(_USERS, sinrs, trials)[:, 0]

    peers = {"NumPy": partial(run, in_numpy, trials), "Numba": partial(run, in_numba, trials)}
    if name == "gius":
        peers[_KERNEL] = partial(run, in_cuda, _ours(trials))
    ours = run(lambda trials: mean_rates(name, _RATES, trials, [_USERS])[0], _ours(trials))
    # The draws differ, and one sum rate has a standard deviation below 1.
    return Job("decisions", ours, peers, lambda a, b: np.abs(a - b).max() < 6 / trials**0.5)


def _gius(draws: int = 200_000) -> Job:
    snr = np.random.default_rng(0).standard_exponential((_ours(draws), _USERS), np.float32) * 20
    in_numpy = partial(numpy_csi.sum_rates, numpy_csi.gius_sorted, snr[:draws], _RATE)
    peers = {
        "NumPy": lambda: Run(in_numpy, draws),
        "Numba": lambda: Run(partial(_numba("csi").gius_rates, snr[:draws], _SINR), draws),
        _KERNEL: lambda: Run(_numba("cuda").prepared_rates(snr, _SINR), len(snr)),
    }
    ours, agree = (
        _compiled(lambda x: csi.gius(x, _RATE).sum_rate, snr),
        _on_the_same_rows(2e-6, 1e-4),
    )
    return Job("decisions", ours, peers, lambda a, b: agree(a, np.asarray(b)))


def _groups(rows: int, groups: int) -> np.ndarray:
    return 0.01 + 200 * np.random.default_rng(0).random((rows, groups), np.float32)


def _outage_gradient(rows: int = 500_000) -> Job:
    def with_gradient(means: Any) -> Any:
        found, back = jax.vjp(lambda x: cdi.first_hop_outage(x, _LOW_RATE), means)
        return found, back(1 + 0 * found)[0]

    def peer(module: Callable[[], Any]) -> Run:
        return Run(partial(module().outage_and_gradient, means[:rows], _LOW_SINR), rows)

    means = -np.sort(-_groups(_ours(rows), _COUNT))
    peers = {
        "NumPy": partial(peer, lambda: numpy_cdi),
        "Numba": partial(peer, partial(_numba, "cdi")),
    }
    # An entry of the gradient near its zero has no relative accuracy.
    return Job("gradients", _compiled(with_gradient, means), peers, _on_the_same_rows(1e-3, 1e-3))


def _aoius(rows: int = 10_000) -> Job:
    def select(means: Any, **options: Any) -> Any:
        return cdi.aoius(jax.random.key(0), means, _LOW_RATE, _COUNT, **options)

    def peer(module: Callable[[], Any]) -> Run:
        """It starts from the ranks that we do."""
        first = np.asarray(select(means, max_iterations=0).order)[:rows]
        ranks = np.take_along_axis(np.argsort(np.argsort(-means[:rows], kind="stable")), first, 1)
        return Run(partial(module().aoius, means[:rows], _LOW_SINR, ranks, 200), rows)

    means = _groups(_ours(rows), 40)
    peers = {
        "NumPy": partial(peer, lambda: numpy_cdi),
        "Numba": partial(peer, partial(_numba, "cdi")),
    }
    ours = _compiled(lambda x: select(x).outage, means)
    return Job("selections", ours, peers, _on_the_same_rows(1e-4, 1e-2))


def _simulate(trials: int = 2**22) -> Job:
    law, means = channel.HEAVY, np.float32([200, 50, 10])
    model = numpy_simulation.Model(means, 0.5, (law.b0, law.m, law.omega, 1000.0))

    def ours() -> Any:
        found = cdi.simulate(jax.random.key(0), means, 0.5, law, 1000.0, trials=_ours(trials))
        return found.outage.estimate

    peers = {"NumPy": lambda: Run(partial(numpy_simulation.tuned, trials, model), trials)}
    return Job("slots", Run(ours, _ours(trials)), peers, close(20 / trials**0.5))


_JOBS = {
    "gius_sweep": partial(_sweep, "gius"),
    "lbus_sweep": partial(_sweep, "lbus"),
    "gius": _gius,
    "outage_gradient": _outage_gradient,
    "aoius": _aoius,
    "simulate": _simulate,
}
CHECKS = {name: partial(_measured, job) for name, job in _JOBS.items()}
