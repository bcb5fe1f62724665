"""Train a policy for stale reports by policy gradient, and sweep it beside the baselines."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array, lax
from jax.tree_util import Partial

from experiments import figures
from experiments.studies.common import Layers, apply_network, new_network, options, over_seeds
from hstc_jax import learn, sweep

USERS, RATE, MEAN_SNR, CORRELATIONS = 10, 0.9, 20.0, (0.99, 0.9)
REPORTS, SAMPLES, FADES, LONGEST, FEATURES, WIDTH = 24, 6, 32, 6, 10, 32
ENTROPY = 0.03  # the bonus for exploring, which falls to 0
MARGINS_DB = {"start": 0, "stop": 7, "step": 0.5}
BEST_MARGIN = "GIUS at its best margin"
COLUMNS = ("goodput", "half_width_95", "learned_lead_percent", "lead_half_width_95")


def policy(layers: Layers, env: learn.StaleEnv, obs: learn.StaleObservation) -> Array:
    """Logits for each user, and for stopping."""
    snr, first, allowed = obs.snr, ~obs.scheduled.any(), obs.action_mask[:-1]
    sinr = 2**env.rate - 1
    after = jnp.minimum(jnp.where(first, jnp.inf, obs.budget - snr), snr / sinr)
    weaker = jnp.where(snr[None] < snr[:, None], snr[None], 0)
    # Who could follow each candidate: the next weaker user, and the strongest well clear of it.
    followers = [jnp.where(weaker < gap * snr[:, None], weaker, 0).max(1) for gap in (1, 0.5, 0.25)]
    own = [jnp.log1p(x) / 2 - 1 for x in (snr, jnp.maximum(after, 0), *followers)]
    own.append(jnp.minimum(snr / (1 + obs.budget), 2))
    shared = [
        first,
        obs.scheduled.sum() / 3,
        jnp.log1p(obs.budget) / 2 - 1,
        jnp.log1p(snr.max()) / 2 - 2,
    ]
    features = jnp.stack([*own, *(jnp.full_like(snr, x) for x in shared)], axis=-1)
    scores = 3 * apply_network(layers, features, allowed)[:, 0]
    return jnp.where(obs.action_mask, jnp.append(scores, 0), -1e9)


def play(
    layers: Layers, env: learn.StaleEnv, state: Any, keys: Array, noise: float
) -> tuple[Array, Array]:
    """The users picked in a step for each key, and the log chance of those actions."""

    def act(carry: tuple[Any, Array], key: Array) -> tuple[Any, Array]:
        state, over = carry
        logits = jax.nn.log_softmax(policy(layers, env, state.obs))
        action = jnp.argmax(logits + noise * jax.random.gumbel(key, logits.shape))
        _, state, _, ended, *_ = env.step(key, state, action)
        return (state, ended), jnp.where(over, 0, logits[action])

    (state, _), logs = lax.scan(act, (state, False), keys)
    return state.obs.scheduled, logs.sum()


def loss(layers: Layers, env: learn.StaleEnv, key: Array, bonus: Array) -> Array:
    """Try several schedules on one set of reports and the same fades, and favour the better."""
    reset_key, play_key, fade_key = jax.random.split(key, 3)
    _, state = env.reset(reset_key)
    keys, fades = jax.random.split(play_key, (SAMPLES, LONGEST)), jax.random.split(fade_key, FADES)
    users, logs = jax.vmap(lambda keys: play(layers, env, state, keys, 1.0))(keys)
    on_each_fade = jax.vmap(env.step_slot, (0, None, None))
    earned = jax.vmap(on_each_fade, (None, None, 0))(fades, state, users)[2].mean(1)
    merit = earned - bonus * lax.stop_gradient(logs)
    return -((merit - merit.mean()) * logs).mean()


@functools.partial(jax.jit, static_argnums=2)
def train(key: Array, env: learn.StaleEnv, steps: int) -> Layers:
    optimiser = optax.chain(
        optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    )

    def batch_loss(layers: Layers, key: Array, bonus: Array) -> Array:
        return jax.vmap(loss, (None, None, 0, None))(
            layers, env, jax.random.split(key, REPORTS), bonus
        ).mean()

    def step(carry: Any, given: tuple[Array, Array]) -> tuple[Any, None]:
        layers, memory = carry
        change, memory = optimiser.update(jax.grad(batch_loss)(layers, *given), memory)
        return (optax.apply_updates(layers, change), memory), None

    network_key, key = jax.random.split(key)
    layers = new_network(network_key, FEATURES, WIDTH)
    course = jax.random.split(key, steps), jnp.linspace(ENTROPY, 0, steps)
    return lax.scan(step, (layers, optimiser.init(layers)), course)[0][0]


def learned(layers: Layers, env: learn.StaleEnv, obs: learn.StaleObservation) -> Array:
    """The policy's likeliest actions, in the form of the library's baselines."""
    unused = jax.random.split(jax.random.key(0), env.num_users)
    return play(layers, env, env.reset(unused[0], obs.snr)[1], unused, 0.0)[0]


def in_a_sweep(scheduler: Callable[..., Array]) -> Callable[..., Array]:
    """A scheduler of `(env, obs)`, as one that a sweep calls with its parameters."""

    def on_reports(
        snr: Array, rate: Array, key: Array, mean_snr: Array, correlation: Array
    ) -> Array:
        env = learn.StaleEnv(len(snr), rate, mean_snr, correlation)
        return scheduler(env, env.reset(key, snr)[0])

    return on_reports


@jax.jit
def goodputs(scheduler: Partial, env: learn.StaleEnv, keys: Array) -> Array:
    return lax.map(lambda key: env.evaluate(key, scheduler), keys, batch_size=200)


def compared(policies: list[Layers], env: learn.StaleEnv, draws: int) -> list[dict[str, Any]]:
    """Training, choosing the margin, enumerating and testing each have keys of their own."""
    margin_db = learn.best_margin_db(jax.random.key(500), env, trials=5 * draws)
    keys = jax.random.split(jax.random.key(1000 + env.num_users), draws)
    baselines = {
        "GIUS": Partial(learn.sum_rate_first, margin_db=jnp.zeros_like(margin_db)),
        BEST_MARGIN: Partial(learn.sum_rate_first, margin_db=margin_db),
    }
    if env.num_users == USERS:
        baselines["Best subset"] = Partial(learn.best_subset, jax.random.key(600))
    earned = {name: goodputs(x, env, keys)[None] for name, x in baselines.items()}
    ours = jnp.stack([goodputs(Partial(learned, layers), env, keys) for layers in policies])
    rows = []
    for name, theirs in (earned | {"Learned policy": ours}).items():
        percent = 100 * (ours - theirs) / theirs.mean()
        row = dict(zip(COLUMNS, (*over_seeds(theirs), *over_seeds(percent)), strict=True))
        row["worst_seed_lead_percent"] = float(percent.mean(1).min())
        row["margin_db"] = float(margin_db) if name == BEST_MARGIN else np.nan
        rows.append({"num_users": env.num_users, "scheduler": name} | row)
    return rows


def draw_sweeps(panel: Any, layers: Layers, correlation: float, trials: int) -> None:
    """Both sweeps have the same draws."""
    setting = {"num_users": USERS, "rate": RATE, "mean_snr": MEAN_SNR, "correlation": correlation}
    parameters = setting | {"margin_db": MARGINS_DB}
    gius = sweep.run(sweep.Scenario(trials=trials, schedulers=["gius"], parameters=parameters))
    panel.plot(gius.margin_db, gius.goodput.squeeze(), **figures.style("gius"))
    own = {
        "Best subset": in_a_sweep(Partial(learn.best_subset, jax.random.key(600))),
        "Learned policy": in_a_sweep(Partial(learned, layers)),
    }
    results = sweep.run(sweep.Scenario(trials=trials, schedulers=own, parameters=setting))
    for name, colour, dashes in zip(own, ("k", "#D55E00"), ("-", "--"), strict=True):
        level = results.goodput.sel(scheduler=name).item()
        panel.axhline(level, color=colour, linestyle=dashes, linewidth=0.9, label=name)
    panel.set(
        xlabel="GIUS's margin (dB)", ylabel="Goodput (bit/s/Hz)", title=f"$ρ$ = {correlation}"
    )


def main(folder: Path, quick: bool) -> pd.DataFrame:
    seeds, steps, draws = (2, 150, 400) if quick else (5, 1500, 20_000)
    figure, axes = figures.panels(2)
    rows = []
    for panel, correlation in zip(axes, CORRELATIONS[: 2 - quick], strict=False):
        env = learn.StaleEnv(USERS, RATE, MEAN_SNR, correlation)
        policies = [train(jax.random.key(seed), env, steps) for seed in range(seeds)]
        for users in (USERS, 2 * USERS)[: 2 - quick]:
            found = compared(policies, env.replace(num_users=users, mean_snr=MEAN_SNR), draws)
            rows += [{"correlation": correlation} | row for row in found]
        draw_sweeps(panel, policies[0], correlation, draws // 4)
    table = pd.DataFrame(rows)
    figures.save(figure, table, folder, "stale_policy", columns=3)
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).to_string(index=False))
