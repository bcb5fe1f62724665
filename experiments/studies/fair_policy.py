"""Train a proportional-fair policy by policy gradient, and compare it with the baselines."""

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
from experiments.studies.common import (
    Layers,
    apply_network,
    new_network,
    options,
    over_seeds,
)
from hstc_jax import learn

MEAN_SNR_DB = np.linspace(25, 5, 8)
ENV = learn.FairEnv(10 ** (MEAN_SNR_DB / 10), 1.5, num_slots=100, correlation=0.9, auto_reset=True)
EPISODES, SAMPLES, LONGEST, WIDTH = 16, 8, 6, 32
BASELINES = {
    "Greedy multi-user PF": (learn.greedy_fair, "s--", "#009E73"),
    "Single-user PF": (learn.single_user_fair, "^-.", "#CC79A7"),
    "Round robin": (learn.round_robin, "v:", "#E69F00"),
    "GIUS": (learn.sum_rate_first, "o-", "#0072B2"),
}


def policy(layers: Layers, obs: learn.FairObservation) -> Array:
    """Logits for each user, and for ending the slot."""
    weight = 1 / (ENV.floor + obs.throughput)
    weight /= weight.mean()
    picked = [(obs.scheduled * x).sum() for x in (weight, 0.5)]
    weakest = jnp.where(obs.scheduled, obs.snr, obs.snr.max()).min()
    shared = [*picked, jnp.log1p(weakest) / 3, jnp.log(obs.budget) / 3, obs.slot / ENV.num_slots]
    own = [
        jnp.log1p(obs.snr) / 2,
        jnp.log(weight),
        weight * jnp.log1p(obs.snr) / 2,
        jnp.log(ENV.mean_snr) / 3,
    ]
    own += [obs.scheduled, obs.action_mask[:-1]]
    features = jnp.stack([*own, *(jnp.full_like(weight, x) for x in shared)], axis=-1)
    scores = 3 * apply_network(layers, features, obs.action_mask[:-1])[:, 0]
    return jnp.where(obs.action_mask, jnp.append(scores, 0), -1e9)


def fill_slot(layers: Layers, state: Any, key: Array, noise: float) -> tuple[Array, Array]:
    """The users picked before the policy ends the slot, and the log chance of those actions."""

    def act(carry: tuple[Any, Array], key: Array) -> tuple[Any, Array]:
        state, over = carry
        logits = jax.nn.log_softmax(policy(layers, state.obs))
        action = jnp.argmax(logits + noise * jax.random.gumbel(key, logits.shape))
        ends = over | (action == ENV.num_users)
        state = jax.tree.map(
            functools.partial(jnp.where, ends), state, ENV.step(key, state, action)[1]
        )
        return (state, ends), jnp.where(over, 0, logits[action])

    (state, _), logs = lax.scan(act, (state, False), jax.random.split(key, LONGEST))
    return state.obs.scheduled, logs.sum()


def loss(layers: Layers, state: Any, key: Array) -> tuple[Array, Any]:
    """Try several schedules for one slot, favour those that earn more, and play the first."""
    step_key, *keys = jax.random.split(key, SAMPLES + 1)
    users, logs = jax.vmap(fill_slot, (None, None, 0, None))(layers, state, jnp.stack(keys), 1.0)
    _, states, rewards, *_ = jax.vmap(ENV.step_slot, (None, None, 0))(step_key, state, users)
    # Rewards shrink as throughputs grow, so they are scaled by the slot's number.
    advantage = (rewards - rewards.mean()) * (state.obs.slot + 5)
    return -(advantage * logs).mean(), jax.tree.map(lambda x: x[0], states)


@functools.partial(jax.jit, static_argnums=1)
def train(key: Array, steps: int) -> Layers:
    optimiser = optax.chain(
        optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    )

    def batch_loss(layers: Layers, states: Any, key: Array) -> tuple[Array, Any]:
        losses, states = jax.vmap(loss, (None, 0, 0))(
            layers, states, jax.random.split(key, EPISODES)
        )
        return losses.mean(), states

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        layers, memory, states = carry
        gradient, states = jax.grad(batch_loss, has_aux=True)(layers, states, key)
        change, memory = optimiser.update(gradient, memory)
        return (optax.apply_updates(layers, change), memory, states), None

    network_key, reset_key, key = jax.random.split(key, 3)
    layers, (_, states) = (
        new_network(network_key, 11, WIDTH),
        jax.vmap(ENV.reset)(jax.random.split(reset_key, EPISODES)),
    )
    return lax.scan(step, (layers, optimiser.init(layers), states), jax.random.split(key, steps))[
        0
    ][0]


@jax.jit
def throughputs_of(layers: Layers, keys: Array) -> Array:
    def episode(key: Array) -> Array:
        blank = ENV.reset(key)[1]
        return ENV.evaluate(
            key, lambda _, obs: fill_slot(layers, blank._replace(obs=obs), key, 0.0)[0]
        )

    return jax.vmap(episode)(keys)


def main(folder: Path, quick: bool) -> pd.DataFrame:
    seeds, steps, episodes = (2, 3, 4) if quick else (5, 800, 500)
    keys = jax.random.split(jax.random.key(1000), episodes)
    learned = jnp.stack(
        [throughputs_of(train(jax.random.key(seed), steps), keys) for seed in range(seeds)]
    )
    utilities = np.asarray(ENV.utility(learned), float)
    figure, (panel,) = figures.panels()
    panel.plot(MEAN_SNR_DB, learned.mean((0, 1)), "k*-", linewidth=0.9, label="Learned policy")
    rows = [("Learned policy", *over_seeds(utilities), np.nan, np.nan)]
    for name, (baseline, marks, colour) in BASELINES.items():
        found = jax.jit(jax.vmap(functools.partial(ENV.evaluate, scheduler=baseline)))(keys)
        theirs = np.asarray(ENV.utility(found), float)
        rows.append((name, *over_seeds(theirs), *over_seeds(utilities - theirs[None])))
        panel.plot(
            MEAN_SNR_DB, found.mean(0), marks, c=colour, mfc="none", ms=3.5, lw=0.9, label=name
        )
    panel.set(xlabel="User's mean SNR (dB)", ylabel="Throughput (bit/s/Hz)", yscale="log")
    columns = ["scheduler", "sum_of_logs", "half_width_95", "learned_lead", "lead_half_width_95"]
    table = pd.DataFrame(rows, columns=columns)
    figures.save(figure, table, folder, "fair_policy")
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).to_string(index=False))
