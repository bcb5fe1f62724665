"""Run time of the group selectors against K."""

import functools
import math
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments import figures
from experiments.paper.common import TIME_LABEL, Claim, Run, timed
from experiments.paper.outage import random_groups
from hstc_jax import cdi

COUNT_LABEL = "Scheduled groups $K$, with $M$ = {}"
_MOST_SUBSETS = 1_000_000


@functools.cache
def selector(name: str, count: int) -> Any:
    if name == "aoius":
        return lambda mean_snr, rate: cdi.aoius(jax.random.key(0), mean_snr, rate, count)
    return lambda mean_snr, rate: cdi.exhaustive(mean_snr, rate, count)


def mean_of(name: str, mean_snr: jax.Array, rate: float, count: int) -> dict[str, Any]:
    found, seconds = timed(selector(name, count), mean_snr, rate)
    row = {"scheduler": name, "rate": rate, "num_scheduled": count, "draws": len(mean_snr)}
    row |= {"seconds": seconds / len(mean_snr), "outage": float(np.mean(found.outage))}
    return row | {"iterations": float(np.mean(getattr(found, "iterations", np.nan)))}


def beside_exhaustive(run: Run) -> list[Claim]:
    mean_snr = random_groups(run.pick(100, 2), 40)
    data = pd.DataFrame(
        mean_of(name, mean_snr, 0.02, count)
        for count in run.pick([2, 3, 4, 5, 10, 20], [3])
        for name in ("aoius", "exhaustive")
        if name == "aoius" or math.comb(40, count) <= _MOST_SUBSETS
    )
    figure, (panel,) = figures.panels()
    for name, rows in data.groupby("scheduler"):
        panel.semilogy(rows.num_scheduled, rows.seconds, **figures.style(name))
    panel.set(xlabel=COUNT_LABEL.format(40), ylabel=TIME_LABEL)
    panel.locator_params(axis="x", integer=True)
    figures.save(figure, data, run.folder, "selection_time_40_groups")

    seconds = data.pivot(index="num_scheduled", columns="scheduler", values="seconds")
    ratio = (seconds.exhaustive / seconds.aoius).dropna()
    return [
        Claim(
            "At M = 40 AOIUS is far faster than exhaustive search, and steadier in K",
            f"{ratio.iloc[-1]:,.0f}× faster at K = {ratio.index[-1]}; its own time grows "
            f"{seconds.aoius.iloc[-1] / seconds.aoius.iloc[0]:.0f}× up to K = {seconds.index[-1]}",
            ratio.iloc[-1] > 100,
            timed=True,
        )
    ]


def many_groups(run: Run) -> list[Claim]:
    mean_snr, rates = random_groups(run.pick(100, 4), 5000), [0.04, 0.1, 0.4, 1.0]
    counts = run.pick([3, 6, 10, 15, 25, 40], [3, 40])
    data = pd.DataFrame(
        mean_of("aoius", mean_snr, rate, count) for count in counts for rate in rates
    )
    figure, axes = figures.panels(2)
    dashes = zip(data.groupby("rate"), ["-", "--", "-.", ":"], "Dos^", strict=True)
    for (rate, rows), dash, marker in dashes:
        keys = figures.style(
            "aoius", linestyle=dash, marker=marker, label=f"AOIUS, $R$ = {rate} bit/s/Hz"
        )
        axes[0].plot(rows.num_scheduled, 1000 * rows.seconds, **keys)
        axes[1].plot(rows.num_scheduled, rows.iterations, **keys)
    axes[0].set(xlabel=COUNT_LABEL.format(5000), ylabel="Time for one draw (ms)", ylim=(0, None))
    axes[1].set(xlabel=COUNT_LABEL.format(5000), ylabel="Mean iterations")
    figures.save(figure, data, run.folder, "selection_time_5000_groups", columns=4)

    iterations = data.pivot(index="num_scheduled", columns="rate", values="iterations")
    stops = {rate: iterations.index[iterations[rate] == 0].min() for rate in rates[2:]}
    moves = iterations[0.04] * (iterations.index - 1)
    power = np.log(moves.iloc[-1] / moves.iloc[0]) / np.log(counts[-1] / counts[0])
    return [
        Claim(
            "At low rates AOIUS's cost is about linear in K",
            f"an iteration makes K − 1 moves, but iterations grow too: at R = 0.04 the moves go "
            f"as K^{power:.1f}",
            power < 1.25,
            expected=False,
        ),
        Claim(
            "At high rates it stops at once past some K, where the outage is 1",
            f"from K = {stops[0.4]} at R = 0.4 and K = {stops[1.0]} at R = 1, among those tried; "
            "it is where the start's outage rounds to 1 in float32",
            bool(np.isfinite(list(stops.values())).all() and iterations[0.04].min() > 0),
        ),
    ]
