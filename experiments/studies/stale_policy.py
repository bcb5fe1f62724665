"""Train a scheduler for stale reports at a two-antenna relay, and test it beside baselines."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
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
from hstc_jax import learn, sic
from hstc_jax.system import Relay, System, Users

USERS, LARGEST_SET = 8, 5
REPORTS, PLAYS, FADES, FEATURES, WIDTH = 16, 6, 8, 16, 32
ENTROPY = 0.25  # the bonus for exploring, which falls to 0
TEST_FADES, AT_ONCE = 64, 25
TUNING, TEST = 1000, 2000  # seeds, apart from those of training
MARGINS_DB = np.arange(2.5, 4.6, 0.5)
NO_MARGIN, BEST_MARGIN, BEST_SET, LEARNED = "No margin", "Best margin", "Best set", "Learned"
COLUMNS = ("goodput", "half_width_95", "learned_lead_percent", "lead_half_width_95")


def environment(num_users: int) -> learn.Env:
    users = Users(np.full(num_users, 20.0), rate=1.5, correlation=0.95)
    return learn.Env(System(users, Relay(antennas=2, receiver=sic.Receiver(residual=0.01))))


def features_of(obs: learn.SystemObservation) -> Array:
    """Of each user: the slot if it is picked next, and who could be decoded after it."""
    level, ratio, free = jnp.log1p(obs.snr), obs.rates / obs.target[None], ~obs.scheduled
    is_sent = obs.rates > 0
    likely = [(is_sent * jax.nn.sigmoid(4 * (ratio - x))).sum(1) / 2 - 1 for x in (1, 1.4, 1.8)]
    now = [level - 3.5, jnp.minimum(obs.spare, 3) - 1.5, jnp.diagonal(ratio) - 2, *likely]

    others = free[None] & ~jnp.eye(len(free), dtype=bool)
    aligned, apart = obs.overlap * obs.snr[None], (1 - obs.overlap) * obs.snr[None]
    weaker = [others & (obs.snr[None] < gap * obs.snr[:, None]) for gap in (1, 0.4)]
    later = [jnp.where(x, y, 0).max(1) for x in (others, *weaker) for y in (aligned, apart)]
    earlier = [jnp.where(obs.scheduled[None], y, 0).sum(1) for y in (aligned, apart)]
    powers = [jnp.log1p(x) / 2 - 1.5 for x in (*later, *earlier)]
    count = jnp.full_like(level, obs.scheduled.sum() / 2 - 1)
    return jnp.stack([*now, *powers, count, obs.scheduled * 2.0 - 1], axis=-1)


def policy(layers: Layers, obs: learn.SystemObservation) -> Array:
    """Logits for each user, and for stopping, which the picked users' rows describe."""
    scores = 3 * apply_network(layers, features_of(obs), ~obs.scheduled)[:, 0]
    stop = jnp.where(obs.scheduled, scores, -20).max()
    return jnp.where(obs.action_mask, jnp.append(scores, stop), -1e9)


def play(layers: Layers, env: learn.Env, state: Any, key: Array, noise: float) -> tuple[Array, ...]:
    """The users picked, in their order, and the log chance of those actions."""

    def act(carry: tuple[Any, Array], key: Array) -> tuple[Any, tuple[Array, Array]]:
        state, over = carry
        logits = jax.nn.log_softmax(policy(layers, state.obs))
        action = jnp.argmax(logits + noise * jax.random.gumbel(key, logits.shape))
        _, state, _, ended, *_ = env.step(key, state, action)
        return (state, ended), (jnp.where(ended, -1, action), jnp.where(over, 0, logits[action]))

    order, logs = lax.scan(act, (state, False), jax.random.split(key, LARGEST_SET))[1]
    return order, logs.sum()


def goodput(env: learn.Env, state: Any, users: Array, keys: Array) -> Array:
    """The mean over what the reports may become."""
    return jax.vmap(env.step_slot, (0, None, None))(keys, state, users)[2].mean()


def loss(layers: Layers, env: learn.Env, key: Array, bonus: Array) -> Array:
    """Try several schedules on one set of reports and the same fades, and favour the better."""
    reset_key, play_key, fade_key = jax.random.split(key, 3)
    _, state = env.reset(reset_key)
    keys, fades = jax.random.split(play_key, PLAYS), jax.random.split(fade_key, FADES)
    orders, logs = jax.vmap(lambda key: play(layers, env, state, key, 1.0))(keys)
    earned = jax.vmap(goodput, (None, None, 0, None))(env, state, orders, fades)
    merit = earned - bonus * lax.stop_gradient(logs)
    return -((merit - merit.mean()) * logs).mean()


@functools.partial(jax.jit, static_argnums=2)
def train(key: Array, env: learn.Env, steps: int) -> Layers:
    optimiser = optax.chain(
        optax.clip_by_global_norm(1), optax.adam(optax.cosine_decay_schedule(2e-2, steps))
    )

    def batch_loss(layers: Layers, key: Array, bonus: Array) -> Array:
        keys = jax.random.split(key, REPORTS)
        return jax.vmap(loss, (None, None, 0, None))(layers, env, keys, bonus).mean()

    def step(carry: Any, given: tuple[Array, Array]) -> tuple[Any, None]:
        layers, memory = carry
        change, memory = optimiser.update(jax.grad(batch_loss)(layers, *given), memory)
        return (optax.apply_updates(layers, change), memory), None

    network_key, key = jax.random.split(key)
    layers = new_network(network_key, FEATURES, WIDTH)
    course = jax.random.split(key, steps), jnp.linspace(ENTROPY, 0, steps)
    return lax.scan(step, (layers, optimiser.init(layers)), course)[0][0]


def learned(layers: Layers, env: learn.Env, state: Any) -> Array:
    """The policy's likeliest actions."""
    return play(layers, env, state, jax.random.key(0), 0.0)[0]


def by_margin(margin_db: Array, env: learn.Env, state: Any) -> Array:
    return learn.sum_rate_first(env, state.obs, margin_db=margin_db)


def best_set(env: learn.Env, state: Any) -> Array:
    key = jax.random.key(600)
    return learn.best_subset(key, env, state.obs, trials=512, max_users=LARGEST_SET)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0))
def _on_reports(scheduler: Callable[..., Array], env: learn.Env, key: Array) -> Array:
    reset_key, fade_key = jax.random.split(key)
    _, state = env.reset(reset_key)
    return goodput(env, state, scheduler(env, state), jax.random.split(fade_key, TEST_FADES))


def goodputs(scheduler: Partial, env: learn.Env, seed: int, draws: int) -> np.ndarray:
    """For each draw of the reports. With one seed, all schedulers meet the same channels."""
    keys = jax.random.split(jax.random.key(seed + env.num_users), (draws // AT_ONCE, AT_ONCE))
    return np.concatenate([_on_reports(scheduler, env, x) for x in keys])


def baselines(env: learn.Env, draws: int, names: tuple[str, ...]) -> tuple[float, dict[str, Any]]:
    """The margin is chosen on other draws than the test's."""
    none, *margins = (Partial(by_margin, np.float32(x)) for x in (0, *MARGINS_DB))
    best = np.argmax([goodputs(x, env, TUNING, draws // 2).mean() for x in margins])
    schedulers = {NO_MARGIN: none, BEST_MARGIN: margins[best], BEST_SET: Partial(best_set)}
    return MARGINS_DB[best], {name: goodputs(schedulers[name], env, TEST, draws) for name in names}


def compared(ours: np.ndarray, theirs: dict[str, np.ndarray]) -> list[dict[str, Any]]:
    """`ours` is (training seeds, draws), and a lead is taken draw by draw."""
    rows = []
    for name, earned in (theirs | {LEARNED: ours}).items():
        percent = 100 * (ours - earned) / earned.mean()
        row = dict(zip(COLUMNS, (*over_seeds(earned), *over_seeds(percent)), strict=True))
        rows.append({"scheduler": name} | row | {"worst_seed_lead_percent": percent.mean(1).min()})
    return rows


def draw(table: pd.DataFrame, folder: Path) -> None:
    figure, axes = figures.panels(2)
    colours = {NO_MARGIN: "0.75", BEST_MARGIN: "#0072B2", BEST_SET: "0.25", LEARNED: "#D55E00"}
    for panel, (users, rows) in zip(axes, table.groupby("num_users"), strict=False):
        for row in rows.itertuples():
            style = {"color": colours[row.scheduler], "label": row.scheduler, "width": 0.6}
            bars = panel.bar(row.scheduler, row.goodput, yerr=row.half_width_95, **style)
            panel.bar_label(bars, fmt="%.2f", padding=1)
        panel.set(ylabel="Goodput (bit/s/Hz)", title=f"$N$ = {users}", ylim=(0, 7))
    figures.save(figure, table, folder, "stale_policy", columns=4)


def main(folder: Path, quick: bool) -> pd.DataFrame:
    seeds, steps = (2, 100) if quick else (5, 1000)
    tests = {USERS: (1000, (NO_MARGIN, BEST_MARGIN, BEST_SET)), 2 * USERS: (500, (BEST_MARGIN,))}
    tests = {USERS: (2 * AT_ONCE, (NO_MARGIN, BEST_MARGIN))} if quick else tests

    def trained() -> list[Layers]:
        return [train(jax.random.key(x), environment(USERS), steps) for x in range(seeds)]

    with ThreadPoolExecutor() as other_core:
        policies = other_core.submit(lambda: jax.block_until_ready(trained()))
        known = {users: baselines(environment(users), *test) for users, test in tests.items()}
    rows = []
    for users, (margin_db, theirs) in known.items():
        given = environment(users), TEST, tests[users][0]
        ours = np.stack([goodputs(Partial(learned, x), *given) for x in policies.result()])
        rows += [{"num_users": users, "margin_db": margin_db} | x for x in compared(ours, theirs)]
    table = pd.DataFrame(rows)
    draw(table, folder)
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).to_string(index=False))
