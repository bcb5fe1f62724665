"""What the gradient of an estimated outage costs, beside the estimate."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from benchmarks.harness import Bench, peer, race
from hstc_jax import channel
from hstc_jax.system import AmplifyForward, BestPath, Relay, System, Users

_TRIALS = 400_000


def _systems() -> dict[str, Any]:
    """Each has an outage of a few tenths or less."""
    net = System(Users(np.float32([150, 40, 12]), 0.6))
    antennas = net.replace(relay=Relay(antennas=2), rate=2.0)
    return {
        "2 antennas": antennas,
        "2 blocks": net.replace(num_blocks=2),
        "2 antennas and 2 blocks": antennas.replace(num_blocks=2),
        "joint decoding": net.replace(decoding="joint"),
        "Rician users and an amplifier": net.replace(fading=channel.Rician(3.0)).replace(
            link=AmplifyForward(channel.AVERAGE, 100.0)
        ),
        "strongest first, and a direct link": BestPath(
            *(
                net.replace(decoding="strongest_first", mean_snr=net.users.mean_snr**x)
                for x in (1, 0.5)
            )
        ),
    }


def _compiled(net: Any, trials: int, with_gradient: bool) -> Any:
    def estimate(net: Any) -> jax.Array:
        return net.estimate_outage(jax.random.key(0), trials=trials).estimate

    function = jax.value_and_grad(estimate) if with_gradient else estimate
    return jax.jit(function).lower(net).compile()


def gradients(bench: Bench) -> Iterator[Any]:
    """In every field at once. The memory is the compiler's figure for its temporary arrays."""
    trials = bench.size(_TRIALS)
    for task, net in _systems().items():
        contenders = {}
        for name, times, with_gradient in (
            ("the estimate", 1, False),
            ("with its gradient", 1, True),
            ("that, for ten times the trials", 10, True),
        ):
            began = time.perf_counter()
            compiled = _compiled(net, times * trials, with_gradient)
            contenders[name] = peer(lambda f, x: jax.block_until_ready(f(x)), compiled, net)
            contenders[name].facts = {
                "compile_s": time.perf_counter() - began,
                "memory_mb": compiled.memory_analysis().temp_size_in_bytes / 1e6,
            }
        yield race(f"{trials:,} trials of 3 users: {task}", contenders, None)
