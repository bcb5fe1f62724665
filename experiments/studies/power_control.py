"""Share a power budget among users by gradient descent on the closed-form outage."""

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
from hstc_jax import cdi, channel

GAINS_DB = np.array([23.0, 22, 20, 19, 17])  # mean SNRs at unit power, in decoding order
RATES = np.geomspace(0.01, 0.5, 8)
LINK = (channel.AVERAGE, 1000.0)


def mean_snrs(logits: Array) -> Array:
    """Powers are positive, and add up to one unit a user."""
    return len(GAINS_DB) * jax.nn.softmax(logits) * channel.from_db(GAINS_DB)


def optimised(rate: Array, steps: int = 400) -> Array:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps))

    def step(carry: Any, _: None) -> tuple[Any, None]:
        logits, state = carry
        # Minimising −log P(success) minimises outage, and keeps a slope where outage is near 1.
        gradient = jax.grad(lambda x: -cdi.log_success(mean_snrs(x), rate))(logits)
        change, state = optimiser.update(gradient, state)
        return (logits + change, state), None

    equal = jnp.zeros(len(GAINS_DB))
    return mean_snrs(lax.scan(step, (equal, optimiser.init(equal)), length=steps)[0][0])


def main(folder: Path, quick: bool) -> pd.DataFrame:
    equal = jnp.tile(channel.from_db(GAINS_DB), (len(RATES), 1))
    choices = {"Equal powers": equal, "Optimised powers": jax.vmap(optimised)(jnp.asarray(RATES))}
    figure, (left, right) = figures.panels(2)
    tables = []
    for (name, mean_snr), dashes, marker in zip(choices.items(), ["--", "-"], "so", strict=True):
        exact = cdi.outage(mean_snr, RATES, *LINK)
        trials = 20_000 if quick else 1_000_000
        seen = cdi.simulate(jax.random.key(0), mean_snr, RATES, *LINK, trials=trials).outage
        powers = np.asarray(channel.to_db(mean_snr)) - GAINS_DB
        columns = {"powers": name, "rate": RATES, "outage": exact, "simulated": seen.estimate}
        columns |= {"low": seen.low, "high": seen.high}
        tables.append(
            pd.DataFrame(columns | {f"power_{k + 1}_db": p for k, p in enumerate(powers.T)})
        )
        left.loglog(RATES, exact, f"k{dashes}", linewidth=0.9, label=f"{name}, Theorem 2")
        left.loglog(
            RATES, seen.estimate, f"k{marker}", mfc="none", ms=3.5, label=f"{name}, simulated"
        )
        right.plot(range(1, 6), powers[4], f"k{marker}{dashes}", mfc="none", ms=3.5, linewidth=0.9)
    left.set(xlabel="Target rate $R$ (bit/s/Hz)", ylabel="Outage probability")
    right.set(
        xlabel=f"Decoding position, at $R$ = {RATES[4]:.2f} bit/s/Hz",
        ylabel="Power (dB)",
        xticks=range(1, 6),
    )
    table = pd.concat(tables)
    figures.save(figure, table, folder, "power_control", columns=4)
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).iloc[:, :6].to_string(index=False))
