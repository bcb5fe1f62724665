"""Train a sum-rate policy to imitate the optimum, and score it on unseen draws."""

import functools
import operator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array, lax

from experiments import figures
from experiments.studies.common import Layers, apply_network, new_network, options, over_seeds
from hstc_jax import csi, learn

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


@functools.partial(jax.jit, static_argnums=(1, 2))
def train(key: Array, rounds: int, steps: int) -> list[Layers]:
    """The layers at the start and after each round of steps."""
    optimiser = optax.chain(
        optax.clip_by_global_norm(1),
        optax.adam(optax.cosine_decay_schedule(1e-2, rounds * steps)),
    )

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        layers, state = carry
        change, state = optimiser.update(jax.grad(loss)(layers, key), state)
        return (optax.apply_updates(layers, change), state), None

    def one_round(carry: Any, keys: Array) -> tuple[Any, Layers]:
        carry = lax.scan(step, carry, keys)[0]
        return carry, carry[0]

    network_key, key = jax.random.split(key)
    start = new_network(network_key, FEATURES, WIDTH)
    keys = jax.random.split(key, (rounds, steps))
    later = lax.scan(one_round, (start, optimiser.init(start)), keys)[1]
    return [start, *(jax.tree.map(operator.itemgetter(i), later) for i in range(rounds))]


def main(folder: Path, quick: bool) -> pd.DataFrame:
    seeds, rounds, steps, draws = (2, 2, 20, 100) if quick else (5, 8, 1500, 20_000)
    histories = [train(jax.random.key(seed), rounds, steps) for seed in range(seeds)]
    figure, axes = figures.panels(2)
    rows = []
    for panel, users in zip(axes, (USERS, 2 * USERS), strict=True):
        best = learn.sum_rate_labels(jax.random.key(1000 + users), draws, users, RATE, MEAN_SNR)
        snr = best.inputs
        courses = np.array([[sum_rates(layers, snr) for layers in x] for x in histories])
        at_random, _ = learn.sample_schedule(jax.random.key(2), 0 * snr, snr, RATE)
        contenders = {
            "learned": courses[:, -1],
            "gius": csi.gius(snr, RATE).sum_rate[None],
            "lbus": csi.lbus(snr, RATE).sum_rate[None],
            "untrained": courses[:, 0],
            "random masked play": at_random.sum_rate[None],
        }
        for name, rates in contenders.items():
            gap, lead = over_seeds(best.value[None] - rates), over_seeds(courses[:, -1] - rates)
            rows.append((users, name, *gap, *lead))
            if name in DASHES:
                panel.axhline(gap[0], **figures.style(name, marker="", linestyle=DASHES[name]))
        for gaps in (np.asarray(best.value) - courses).mean(-1):
            taken = steps * np.arange(rounds + 1)
            panel.semilogy(taken, gaps, "k.-", linewidth=0.5, label="Learned, from each seed")
        title = f"$N$ = {users}" + ", without retraining" * (users != USERS)
        panel.set(xlabel="Training steps", ylabel="Gap to the optimum (bit/s/Hz)", title=title)
    columns = ["gap", "half_width_95", "learned_lead", "lead_half_width_95"]
    table = pd.DataFrame(rows, columns=["num_users", "scheduler", *columns])
    figures.save(figure, table, folder, "sum_rate_policy", columns=4)
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).to_string(index=False))
