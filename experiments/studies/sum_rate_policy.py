"""Train a sum-rate policy to imitate the optimum, and score it on unseen draws."""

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
from experiments.studies.common import Layers, apply_network, new_network, options
from hstc_jax import channel, csi, learn

USERS, RATE, MEAN_SNR = 20, 0.9, 20.0
DRAWS, LONGEST, FEATURES, WIDTH = 48, 7, 13, 32
DASHES = {"gius": "--", "lbus": "-.", "random masked play": ":"}


def policy(layers: Layers, obs: learn.Observation) -> Array:
    """Features are ratios, so that they carry over to other SNRs and numbers of users."""
    snr, first = obs.snr, ~obs.scheduled.any()
    after = jnp.minimum(jnp.where(first, jnp.inf, obs.budget - snr), snr / obs.target_sinr)
    # The strongest user who would still fit after each candidate.
    fits = snr[None] < jnp.minimum(snr, after - 1)[:, None]
    follower = jnp.where(fits & (obs.remaining > 1), snr[None], 0).max(1)
    ratios = [snr, after, follower, obs.budget - snr - follower, after - obs.reserve]
    for total in (snr, snr + follower, snr + after):
        ratios.append(jnp.where(obs.action_mask, total, 0).max() - total)
    own = [jnp.log(jnp.maximum(x / obs.budget, 1e-3)) / 2 + 1 for x in ratios]
    shared = [first, *(obs.remaining == k for k in (1, 2, 3)), obs.remaining / 5]
    features = jnp.stack([*own, *(jnp.full_like(snr, x) for x in shared)], axis=-1)
    return apply_network(layers, features, obs.action_mask)[:, 0]


def loss(layers: Layers, key: Array) -> Array:
    """How unlikely the policy finds the optimal schedules of fresh draws."""
    best = learn.sum_rate_labels(key, DRAWS, USERS, RATE, MEAN_SNR)
    scores = functools.partial(policy, layers)
    return -learn.log_probability(scores, best.inputs, RATE, best.order[:, :LONGEST]).mean()


@jax.jit
def sum_rates(layers: Layers, snr: Array) -> Array:
    def of_one(snr: Array) -> Array:
        return learn.greedy_schedule(functools.partial(policy, layers), snr, RATE).sum_rate

    return lax.map(of_one, snr, batch_size=100)


def train(layers: Layers, rounds: int, steps: int) -> list[Layers]:
    """The layers at the start and after each round of steps."""
    optimiser = optax.chain(
        optax.clip_by_global_norm(1),
        optax.adam(optax.cosine_decay_schedule(1e-2, rounds * steps)),
    )

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        layers, state = carry
        change, state = optimiser.update(jax.grad(loss)(layers, key), state)
        return (optax.apply_updates(layers, change), state), None

    one_round = jax.jit(lambda carry, keys: lax.scan(step, carry, keys)[0])
    history = [(layers, optimiser.init(layers))]
    for keys in jax.random.split(jax.random.key(1), (rounds, steps)):
        history.append(one_round(history[-1], keys))
    return [layers for layers, _ in history]


def main(folder: Path, quick: bool) -> pd.DataFrame:
    rounds, steps, draws = (2, 5, 100) if quick else (8, 1500, 20_000)
    # A random network can favour strong users by luck, so training takes the worst of eight.
    starts = [new_network(jax.random.key(seed), FEATURES, WIDTH) for seed in range(8)]
    trial = channel.sample_snr(jax.random.key(3), MEAN_SNR, (100, USERS))
    history = train(min(starts, key=lambda layers: sum_rates(layers, trial).mean()), rounds, steps)
    figure, axes = figures.panels(2)
    rows = []
    for panel, users in zip(axes, (USERS, 2 * USERS), strict=True):
        best = learn.sum_rate_labels(jax.random.key(1000 + users), draws, users, RATE, MEAN_SNR)
        snr = best.inputs
        course = [sum_rates(layers, snr) for layers in history]
        contenders = {
            "learned": course[-1],
            "gius": csi.gius(snr, RATE).sum_rate,
            "lbus": csi.lbus(snr, RATE).sum_rate,
            "untrained": course[0],
            "untrained, mean of 8 starts": sum(sum_rates(layers, snr) for layers in starts) / 8,
            "random masked play": learn.sample_schedule(jax.random.key(2), 0 * snr, snr, RATE)[
                0
            ].sum_rate,
        }
        for name, rates in contenders.items():
            gap = np.asarray(best.value - rates, float)
            rows.append((users, name, gap.mean(), 1.96 * gap.std(ddof=1) / draws**0.5))
            if name in DASHES:
                panel.axhline(gap.mean(), **figures.style(name, marker="", linestyle=DASHES[name]))
        gaps = [np.mean(best.value - rates) for rates in course]
        panel.semilogy(
            steps * np.arange(rounds + 1), gaps, "k*-", linewidth=0.9, label="Learned policy"
        )
        title = f"$N$ = {users}" + ", without retraining" * (users != USERS)
        panel.set(xlabel="Training steps", ylabel="Gap to the optimum (bit/s/Hz)", title=title)
    table = pd.DataFrame(rows, columns=["num_users", "scheduler", "gap", "half_width_95"])
    figures.save(figure, table, folder, "sum_rate_policy", columns=4)
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).to_string(index=False))
