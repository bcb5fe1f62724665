"""Run time of the sum-rate schedulers, beside plain versions of the paper's loops."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from experiments import figures
from experiments.paper import reference
from experiments.paper.common import MEAN_SNR, SUM_RATE_LABEL, TIME_LABEL, Claim, Run, timed
from hstc_jax import csi

OURS = {"gius": csi.gius, "lbus": csi.lbus, "optimal": csi.optimal, "exhaustive": csi.exhaustive}
PLAIN = {
    "search": (reference.backtracking_gius, "gius"),
    "lbus_loop": (reference.looping_lbus, "lbus"),
}


def draws(count: int, users: int) -> jax.Array:
    return jnp.asarray(
        np.random.default_rng(users).exponential(MEAN_SNR, (count, users)), "float32"
    )


def agree_in_float64(name: str, users: list[float], rate: float) -> bool:
    """In float32, a target that is met to within rounding can go either way."""
    algorithm, ours = PLAIN[name]
    with jax.enable_x64():
        expected = tuple(users[i] for i in OURS[ours](users, rate).order.tolist() if i >= 0)
    return algorithm(users, rate, len(expected)).schedule == expected


def plain_runs(name: str, snr: jax.Array, rate: float) -> pd.DataFrame:
    """Each draw's time and steps, and whether it gives the library's schedule."""
    algorithm, ours = PLAIN[name]
    schedule, _ = timed(OURS[ours], snr, rate)
    rows = []
    for users, order in zip(snr.tolist(), schedule.order.tolist(), strict=True):
        expected = tuple(users[index] for index in order if index >= 0)
        began = time.perf_counter()
        found, steps = algorithm(users, rate, len(expected))
        seconds = time.perf_counter() - began
        row = {"served": len(expected), "seconds": seconds, "steps": steps, "capped": found is None}
        differs = found is not None and found != expected
        rows.append(row | {"differs": differs and not agree_in_float64(name, users, rate)})
    return pd.DataFrame(rows)


def mean_of(name: str, snr: jax.Array, rate: float) -> dict[str, Any]:
    row = {"num_users": snr.shape[1], "rate": rate, "scheduler": name, "draws": len(snr)}
    if name in PLAIN:
        return row | plain_runs(name, snr, rate).mean().to_dict()
    schedule, seconds = timed(OURS[name], snr, rate)
    served, sum_rate = np.mean(schedule.num_scheduled), np.mean(schedule.sum_rate)
    return row | {
        "served": float(served),
        "seconds": seconds / len(snr),
        "sum_rate": float(sum_rate),
    }


def against_users(run: Run) -> list[Claim]:
    sizes = run.pick([5, 10, 15, 20, 25], [5, 10])
    data = pd.DataFrame(
        mean_of(name, draws(run.pick(2000, 100), users), rate)
        for users in sizes
        for rate in (0.6, 1.2)
        for name in [*OURS, *PLAIN]
        if (name, rate) != ("exhaustive", 0.6)
    )
    figure, axes = figures.panels(2, 2)
    for column, (rate, table) in enumerate(data.groupby("rate")):
        for name, rows in table.groupby("scheduler", sort=False):
            axes[column].semilogy(rows.num_users, rows.seconds, **figures.style(name))
            axes[column + 2].plot(rows.num_users, rows.sum_rate, **figures.style(name))
        axes[column].set(ylabel=TIME_LABEL, title=f"$R$ = {rate} bit/s/Hz")
        axes[column + 2].set(ylabel=SUM_RATE_LABEL)
    for panel in axes:
        panel.set(xlabel="Users $N$", xticks=sizes)
    figures.save(figure, data, run.folder, "time_against_users", columns=6)

    wide = data.pivot(index=["rate", "num_users"], columns="scheduler")
    slower = (wide.seconds.exhaustive / wide.seconds.gius)[1.2]
    loss = wide.sum_rate.rsub(wide.sum_rate.optimal, axis=0).groupby("rate").max()
    plain = data[data.scheduler.isin(PLAIN)]
    differing = round((plain.differs * plain.draws).sum())
    return [
        Claim(
            "The paper's corrected loops give the library's schedules",
            f"{differing} of {plain.draws.sum():,} runs differ, with near ties redone in float64",
            differing == 0,
        ),
        Claim(
            "At R = 1.2 exhaustive search is far slower than GIUS, and more so as N grows",
            f"{slower.iloc[0]:,.0f}× at N = {sizes[0]}, {slower.iloc[-1]:,.0f}× at N = {sizes[-1]}",
            slower.iloc[-1] > 10 * max(slower.iloc[0], 1),
            timed=True,
        ),
        Claim(
            "At R = 1.2 GIUS and exhaustive search have almost the same sum rate",
            f"at most {loss.gius[1.2]:.4f} bit/s/Hz apart",
            loss.gius[1.2] < 0.01,
        ),
        Claim(
            "At R = 0.6 the optimum is out of reach",
            f"branch and bound takes {1e6 * wide.seconds.optimal[0.6].iloc[-1]:.0f} µs a draw at "
            f"N = {sizes[-1]}",
            wide.seconds.optimal[0.6].max() > 1,
            expected=False,
            timed=True,
        ),
        Claim(
            "At R = 0.6 LBUS's loss is tolerable",
            f"up to {loss.lbus[0.6]:.2f} bit/s/Hz below the optimum; GIUS {loss.gius[0.6]:.3f}",
            loss.lbus[0.6] < 0.05 * wide.sum_rate.optimal[0.6].min(),
        ),
    ]


def against_count(run: Run) -> list[Claim]:
    rates = [0.08, 0.12, 0.16, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 1.2, 2.0]
    data = pd.DataFrame(
        mean_of(name, draws(run.pick(20, 3) if name in PLAIN else run.pick(2000, 3), 40), rate)
        for rate in run.pick(rates, [0.08, 0.3, 2.0])
        for name in ("gius", "lbus", *PLAIN)
    )
    figure, (panel,) = figures.panels()
    for name, rows in data.groupby("scheduler", sort=False):
        panel.semilogy(rows.served, rows.seconds, **figures.style(name))
    search = data[data.scheduler == "search"]
    capped = search[search.capped > 0]
    label = f"Some searches cut at {reference.MAX_NODES:,} nodes"
    panel.plot(capped.served, capped.seconds * 2.5, "k^", markersize=2.5, label=label)
    panel.set(xlabel="Mean scheduled users $K$, with $N$ = 40", ylabel=TIME_LABEL)
    figures.save(figure, data, run.folder, "time_against_count")

    loop, worst = data[data.scheduler == "lbus_loop"], search[search.steps > search.steps.max() / 2]
    return [
        Claim(
            "Backtracking GIUS is far more sensitive to K than LBUS",
            f"{search.steps.min():,.0f} to {search.steps.max():,.0f} nodes (capped), against "
            f"{loop.steps.min():,.0f} to {loop.steps.max():,.0f} steps",
            search.steps.max() / search.steps.min() > 10 * loop.steps.max() / loop.steps.min(),
        ),
        Claim(
            "Its cost peaks near K = 20 of N = 40",
            f"it is over half its capped peak from K = {worst.served.min():.0f} to "
            f"{worst.served.max():.0f}, and falls on both sides",
            worst.served.min() < 22 and worst.served.max() > 18 and search.steps.iloc[0] < 1000,
        ),
    ]


def spread(run: Run) -> list[Claim]:
    snr, rate = draws(run.pick(50, 8), 40), 0.4
    tables = {name: plain_runs(name, snr, rate) for name in PLAIN}
    for name in ("gius", "lbus"):
        tables[name] = pd.DataFrame({"seconds": [timed(OURS[name], row, rate)[1] for row in snr]})
    figure, (panel,) = figures.panels()
    for name, table in tables.items():
        panel.semilogy(table.index + 1, table.seconds, **figures.style(name, linestyle=""))
    panel.set(xlabel="Channel draw, with $N$ = 40 and $R$ = 0.4 bit/s/Hz", ylabel=TIME_LABEL)
    data = pd.concat(tables, names=["scheduler", "draw"]).reset_index()
    figures.save(figure, data, run.folder, "time_spread")

    search, loop = tables["search"], tables["lbus_loop"]
    return [
        Claim(
            "Backtracking GIUS's cost depends strongly on the draw, and LBUS's does not",
            f"{search.steps.min():,} nodes to the cap ({search.capped.sum()} of {len(snr)} draws), "
            f"against {loop.steps.min()} to {loop.steps.max()} steps; csi.gius takes K steps",
            search.steps.max() / search.steps.min() > 2 * loop.steps.max() / loop.steps.min(),
        )
    ]
