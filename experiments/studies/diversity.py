"""What more antennas, relays, satellites or fading blocks buy, in users served and in outage."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from experiments import figures
from experiments.studies.common import options
from hstc_jax import sweep

LINK = {"relay_power_db": 30, "shadowing": "heavy"}
USERS = {"num_users": 10, "rate": 0.9, "mean_snr": 20}
GROUPS, GROUP_RATE = np.geomspace(200, 5, 10), 0.1
COUNT, MAX_OUTAGE = 3, 0.05
# The parameters that each curve raises, and its colour and marker.
RESOURCES = {
    "Antennas": (["relay_antennas"], "#0072B2", "o"),
    "Relays": (["num_relays"], "#D55E00", "s"),
    "Satellites": (["num_satellites"], "#009E73", "^"),
    "Blocks": (["num_blocks"], "#CC79A7", "v"),
    "Antennas and satellites": (["relay_antennas", "num_satellites"], "k", "D"),
}
PANELS = {
    "users_served": ("With each slot's channels", "Mean users served"),
    "outage": (f"With statistics: {COUNT} groups", "Outage probability"),
    "groups_served": (f"With statistics: outage up to {MAX_OUTAGE:.0%}", "Groups served"),
}


def with_channels(more: dict[str, int], trials: int) -> dict[str, float]:
    if "num_blocks" in more:  # a schedule from a slot's channels is for one block
        return {}
    scenario = sweep.Scenario(
        trials=trials, schedulers=["mimo.schedule"], parameters=USERS | LINK | more
    )
    return {"users_served": sweep.run(scenario).users_served.item()}


def with_statistics(more: dict[str, int], trials: int) -> dict[str, float]:
    every_count = {"num_scheduled": list(range(1, len(GROUPS) + 1)), "rate": GROUP_RATE}
    scenario = sweep.Scenario(
        study="outage",
        trials=trials,
        schedulers=["select"],
        group_mean_snr=GROUPS,
        parameters=every_count | LINK | more,
    )
    results = sweep.run(scenario).sel(scheduler="select")
    return {
        "outage": results.outage.sel(num_scheduled=COUNT).item(),
        "outage_stderr": results.outage_stderr.sel(num_scheduled=COUNT).item(),
        "groups_served": results.num_scheduled.where(results.outage <= MAX_OUTAGE, 0).max().item(),
    }


def main(folder: Path, quick: bool) -> pd.DataFrame:
    def measured(more: dict[str, int]) -> dict[str, Any]:
        trials = 500 if quick else 50_000
        return with_channels(more, trials) | with_statistics(more, trials)

    figure, axes = figures.panels(len(PANELS))
    figure.set_figwidth(2 * figures.COLUMN_INCHES)
    one_of_each, tables = measured({}), []
    for name in ["Relays"] if quick else RESOURCES:
        parameters, colour, marker = RESOURCES[name]
        rows = {n: measured(dict.fromkeys(parameters, n)) for n in ([2] if quick else [2, 3, 4])}
        table = pd.DataFrame({1: {key: one_of_each[key] for key in rows[2]}} | rows).T
        style = {"color": colour, "marker": marker, "mfc": "none", "ms": 4, "linewidth": 0.9}
        for panel, metric in zip(axes, PANELS, strict=True):
            if metric in table:
                panel.plot(table[metric], label=name, **style)
        tables.append(table.rename_axis("count").reset_index().assign(resource=name))
    for panel, (title, label) in zip(axes, PANELS.values(), strict=True):
        panel.set(title=title, xlabel="How many", ylabel=label, xticks=[1, 2, 3, 4])
    axes[1].set_yscale("log")
    table = pd.concat(tables)
    figures.save(figure, table, folder, "diversity", columns=5)
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).to_string(index=False))
