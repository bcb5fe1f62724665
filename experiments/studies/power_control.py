"""Share a power budget among users by gradient descent, for two antennas and two fading blocks."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array, lax

from experiments import figures
from experiments.studies.common import options
from hstc_jax import channel
from hstc_jax.system import Relay, System, Users

GAINS_DB = np.array([23.0, 22, 20, 19, 17])  # mean SNRs at unit power, in decoding order
RATES = np.linspace(0.25, 1.5, 6)
TRIALS = 20_000  # for each gradient


def powers_of(logits: Array) -> Array:
    """They are positive, and add up to one unit a user."""
    return len(GAINS_DB) * jax.nn.softmax(logits)


def system(powers: Any, rate: Any) -> System:
    mean_snr = powers * np.broadcast_to(10 ** (GAINS_DB / 10), powers.shape)
    return System(Users(mean_snr, rate), Relay(antennas=2), num_blocks=2)


@functools.partial(jax.jit, static_argnums=2)
def optimised(key: Array, rate: Array, steps: int) -> Array:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, steps))

    def loss(logits: Array, key: Array) -> Array:
        """In logs, a slope keeps its size as the outage falls."""
        return jnp.log(system(powers_of(logits), rate).estimate_outage(key, trials=TRIALS).estimate)

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        logits, memory = carry
        change, memory = optimiser.update(jax.grad(loss)(logits, key), memory)
        return (optax.apply_updates(logits, change), memory), None

    equal = jnp.zeros(len(GAINS_DB))
    (logits, _), _ = lax.scan(step, (equal, optimiser.init(equal)), jax.random.split(key, steps))
    return powers_of(logits)


def main(folder: Path, quick: bool) -> pd.DataFrame:
    rates, steps, trials = (RATES[-2:], 20, 20_000) if quick else (RATES, 80, 4_000_000)
    tuning, testing = jax.random.split(jax.random.key(0))
    tuned = np.stack([optimised(tuning, rate, steps) for rate in rates])
    figure, (left, right) = figures.panels(2)
    tables = []
    for name, powers, style in (("Equal", np.ones_like(tuned), "ks--"), ("Tuned", tuned, "ko-")):
        seen = system(powers, rates).simulate(testing, trials=trials).outage
        decibels = np.asarray(channel.to_db(powers))
        columns = {"powers": name, "rate": rates, "simulated": seen.estimate}
        columns |= {"low": seen.low, "high": seen.high}
        columns |= {f"power_{k + 1}_db": x for k, x in enumerate(decibels.T)}
        tables.append(pd.DataFrame(columns))
        line = {"mfc": "none", "ms": 3.5, "linewidth": 0.9}
        left.semilogy(rates, seen.estimate, style, label=f"{name} powers", **line)
        right.plot(range(1, 6), decibels[len(rates) // 2], style, **line)
    left.set(xlabel="Target rate $R$ (bit/s/Hz)", ylabel="Simulated outage probability")
    right.set(
        xlabel=f"Decoding position, at $R$ = {rates[len(rates) // 2]:g} bit/s/Hz",
        ylabel="Power (dB)",
        xticks=range(1, 6),
    )
    table = pd.concat(tables)
    figures.save(figure, table, folder, "power_control")
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).to_string(index=False))
