"""AOIUS's convergence, and its outage beside simulation and exhaustive search."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from experiments import figures
from experiments.paper.common import MAX_MEAN_SNR, RATE_LABEL, Claim, Run
from hstc_jax import cdi, sweep


def random_groups(draws: int, groups: int) -> jax.Array:
    return jnp.asarray(
        np.random.default_rng(groups).uniform(0, MAX_MEAN_SNR, (draws, groups)), "float32"
    )


def convergence(run: Run) -> list[Claim]:
    mean_snr, rate, shown = random_groups(5, 7000), 0.02, 20
    figure, (panel,) = figures.panels()
    rows, gaps, rises, iterations = [], [], [], []
    for count in run.pick([5, 10, 15], [5]):
        found = cdi.aoius(jax.random.key(count), mean_snr, rate, count)
        bounds = np.asarray(cdi.relaxed_optimum(mean_snr.max(-1), rate, count).outage)
        history = np.asarray(found.history)
        for draw, steps in enumerate(found.iterations.tolist()):
            panel.plot(
                history[draw, : shown + 1], **figures.style("aoius", markersize=2, linewidth=0.5)
            )
            course = {"iteration": range(steps + 1), "outage": history[draw, : steps + 1]}
            fixed = {"num_scheduled": count, "draw": draw, "relaxed_bound": bounds[draw]}
            rows.append(pd.DataFrame(fixed | course))
        panel.axhline(bounds.mean(), **figures.style("relaxed_bound", color="k", zorder=3))
        panel.annotate(f"$K$ = {count}", (shown, bounds.mean() * 1.1), ha="right")
        gaps.append(np.max(found.outage / bounds - 1))
        rises.append(np.max(np.diff(history) / history[:, 1:]))
        iterations += found.iterations.tolist()
    panel.set(xlabel="Iteration, with $M$ = 7000 and $R$ = 0.02 bit/s/Hz", yscale="log")
    panel.set(ylabel="First-hop outage probability", xticks=range(0, shown + 1, 5))
    figures.save(figure, pd.concat(rows), run.folder, "aoius_convergence")

    small = np.asarray(cdi.aoius(jax.random.key(0), random_groups(5000, 10), 0.1, 3).history)
    rose = np.sum((np.diff(small) > 1e-4 * small[:, 1:]).any(-1))
    return [
        Claim(
            "At M = 7000 AOIUS converges to the relaxed bound",
            f"within {max(gaps):.3%} after {min(iterations)} to {max(iterations)} iterations",
            max(gaps) < 1e-3,
        ),
        Claim(
            "The outage falls at every iteration",
            f"at M = 7000 its largest rise is {max(rises):.4%}, but at M = 10, K = 3, "
            f"R = 0.1 it rises on {rose} of {len(small):,} draws",
            rose == 0,
            expected=False,
        ),
    ]


def against_rate(run: Run) -> list[Claim]:
    parameters = {
        "num_groups": 10,
        "max_mean_snr": MAX_MEAN_SNR,
        "num_scheduled": [2, 3],
        "rate": {"start": 0.02, "stop": 1, "count": run.pick(8, 2), "spacing": "log"},
        "relay_power_db": 30,
        "shadowing": "heavy",
        "fades_per_trial": run.pick(10_000, 200),
    }
    names = ["aoius", "exhaustive", "select"]
    results = sweep.run(
        sweep.Scenario(study="outage", trials=200, schedulers=names, parameters=parameters)
    )
    data = sweep.to_table(results)
    figure, (panel,) = figures.panels()
    for (count, name), rows in data[data.scheduler != "select"].groupby(
        ["num_scheduled", "scheduler"]
    ):
        keys = figures.style(name)
        panel.loglog(
            rows.rate, rows.outage, **keys | {"marker": "", "label": f"{keys['label']}, Theorem 2"}
        )
        marks = {"linestyle": "", "label": f"{keys['label']}, simulated"}
        panel.loglog(rows.rate, rows.simulated_outage, **keys | marks)
        if name == "aoius":
            place = (rows.rate.iloc[0], rows.outage.iloc[0] * (1.7 if count == 3 else 0.9))
            panel.annotate(
                f"$K$ = {count}",
                place,
                xytext=(-2 if count == 3 else 14, 0),
                textcoords="offset points",
            )
    panel.set(xlabel=RATE_LABEL + ", with $M$ = 10", ylabel="Outage probability")
    figures.save(figure, data, run.folder, "outage_against_rate")

    fades = data.trials * data.fades_per_trial
    deviations = ((data.simulated_outage - data.outage) / np.sqrt(data.outage / fades)).abs().max()
    excess = (results.outage / results.outage.sel(scheduler="exhaustive") - 1).max(
        ["rate", "num_scheduled"]
    )
    papers, ours = (float(excess.sel(scheduler=name)) for name in ("aoius", "select"))
    growth = results.outage.sel(num_scheduled=3) / results.outage.sel(num_scheduled=2)
    return [
        Claim(
            "Simulation matches the closed form",
            f"within {deviations:.1f} standard errors at all {len(data)} points",
            deviations < 4,
        ),
        Claim(
            "AOIUS is close to exhaustive search on a log axis (taken as within 10%)",
            f"its mean outage is up to {papers:.1%} higher; that of select, {ours:.2%}",
            papers < 0.1,
        ),
        Claim(
            "Outage grows with K",
            f"{float(growth.min()):.1f} to {float(growth.max()):.1f} times from K = 2 to 3",
            bool(growth.min() > 1),
        ),
    ]
