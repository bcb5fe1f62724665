"""Sum rate against the target rate, at N = 10 and 20."""

import pandas as pd

from experiments import figures
from experiments.paper.common import MEAN_SNR, RATE_LABEL, SUM_RATE_LABEL, Claim, Run
from hstc_jax import sweep

SCHEDULERS = ["upper_bound", "optimal", "gius", "lbus", "lower_bound", "opportunistic", "tdma"]


def against_rate(run: Run) -> list[Claim]:
    rates = run.pick([0.6, 0.9, 1.2, 1.5, 2, 2.5, 3, 3.5, 4, 4.5, 5], [0.9, 2, 5])
    figure, axes = figures.panels(2)
    tables, means = [], {}
    for panel, users in zip(axes, (10, 20), strict=True):
        # At N = 20 enumeration takes minutes, and the proven optimum stands in for it.
        names = SCHEDULERS + (["exhaustive"] if users == 10 else [])
        parameters = {"num_users": users, "rate": rates, "mean_snr": MEAN_SNR}
        scenario = sweep.Scenario(
            trials=run.pick(5000, 300), schedulers=names, parameters=parameters
        )
        results = sweep.run(scenario, block_size=run.pick(None, 100))
        tables.append(sweep.to_table(results))
        means[users] = results["sum_rate"].to_pandas()
        for name in names:
            panel.plot(rates, means[users][name], **figures.style(name))
        panel.set(xlabel=RATE_LABEL, ylabel=SUM_RATE_LABEL, title=f"$N$ = {users}", ylim=(3.5, 8))
    data = pd.concat(tables)
    figures.save(figure, data, run.folder, "sum_rate_against_rate", columns=8)

    both = pd.concat(means)
    loss = (both.optimal - both.gius).max()
    gap = {users: (table.upper_bound - table.gius).mean() for users, table in means.items()}
    lead = both.lbus - both[["opportunistic", "tdma"]].max(axis=1)
    last = both.xs(rates[-1], level=1)[["optimal", "gius", "lbus", "opportunistic"]]
    spread = (last.max(axis=1) - last.min(axis=1)).max()
    ordered = both[["lower_bound", "lbus", "gius", "optimal", "upper_bound"]].diff(axis=1)
    mismatch = (means[10].exhaustive - means[10].optimal).abs().max()
    return [
        Claim(
            "GIUS loses next to nothing against exhaustive search",
            f"at most {loss:.3f} bit/s/Hz below the optimum, which is within {mismatch:.0e} of "
            "enumeration at N = 10",
            loss < 0.02 and mismatch < 1e-5 and data["proven"].min() == 1,
        ),
        Claim(
            "The bounds enclose the schedulers, and LBUS is below GIUS",
            f"in that order at every rate; LBUS is up to {(both.gius - both.lbus).max():.2f} "
            "bit/s/Hz below GIUS",
            ordered.min(axis=None) > -1e-5,
        ),
        Claim(
            "GIUS nears the upper bound as N grows",
            f"mean gap {gap[10]:.3f} bit/s/Hz at N = 10, {gap[20]:.3f} at N = 20",
            gap[20] < gap[10],
        ),
        Claim(
            "LBUS beats TDMA and opportunistic scheduling",
            f"by up to {lead.max():.2f} bit/s/Hz, and it is never behind up to R = {rates[-1]}",
            lead.min() >= 0 and lead.max() > 0.1,
        ),
        Claim(
            "At high rates the schedulers coincide",
            f"within {spread:.3f} bit/s/Hz at R = {rates[-1]}, but for TDMA, which has no target",
            spread < 0.01,
        ),
    ]
