"""What more antennas, relays, satellites or fading blocks buy, in users served and in outage."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments import figures
from experiments.studies.common import options
from hstc_jax import channel
from hstc_jax.system import DecodeForward, Relay, System, Users

KEY, LINK = jax.random.key(0), DecodeForward(channel.HEAVY, 1000)
USERS, USER_RATE = np.full(10, 20.0), 0.9
GROUPS, GROUP_RATE = np.geomspace(200, 5, 10), 0.1
COUNT, MAX_OUTAGE = 3, 0.05
# The counts that each curve raises, and its colour and marker.
RESOURCES = {
    "Antennas": (["antennas"], "#0072B2", "o"),
    "Relays": (["num_relays"], "#D55E00", "s"),
    "Satellites": (["num_satellites"], "#009E73", "^"),
    "Blocks": (["num_blocks"], "#CC79A7", "v"),
    "Antennas and satellites": (["antennas", "num_satellites"], "k", "D"),
}
PANELS = {
    "users_served": ("With each slot's channels", "Mean users served"),
    "outage": (f"With statistics: {COUNT} groups", "Outage probability"),
    "groups_served": (f"With statistics: outage up to {MAX_OUTAGE:.0%}", "Groups served"),
}


def system(mean_snr: Any, rate: float, more: dict[str, int]) -> System:
    counts = {name: x for name, x in more.items() if name != "antennas"}
    return System(Users(mean_snr, rate), Relay(antennas=more.get("antennas", 1)), LINK, **counts)


def with_channels(more: dict[str, int], trials: int) -> dict[str, float]:
    if "num_blocks" in more:  # a scheduler would have to foresee the later blocks
        return {}
    net = system(USERS, USER_RATE, more)
    return {"users_served": float(net.schedule(net.sample(KEY, trials)).num_scheduled.mean())}


def with_statistics(more: dict[str, int], trials: int) -> dict[str, float]:
    net, counts = system(GROUPS, GROUP_RATE, more), np.arange(1, len(GROUPS) + 1)
    found = net.estimate_outage(
        KEY, trials=trials, order=net.select(counts, size=len(GROUPS)).order
    )
    return {
        "outage": float(found.estimate[COUNT - 1]),
        "outage_stderr": float(found.stderr[COUNT - 1]),
        "groups_served": int(counts[found.estimate <= MAX_OUTAGE].max(initial=0)),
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
