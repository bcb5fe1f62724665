"""What each assumption beyond the paper costs in first-hop outage, as all users' powers grow."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from experiments import figures
from experiments.studies.common import options
from hstc_jax import cdi, channel, sic

MEANS, RATE = np.array([200.0, 50, 10]), 0.1
POWERS_DB = np.linspace(-15, 25, 17)
PAPER = "The paper's model"
# Each panel's curves: the function that gives one, and its arguments.
PANELS: list[dict[str, tuple[str, dict[str, Any]]]] = [
    {
        PAPER: ("outage", {}),
        "Targets 0.3, 0.1, 0.05": ("outage", {"rate_weights": [3, 1, 0.5]}),
        "Residual 0.01": ("outage", {"receiver": sic.Receiver(residual=0.01)}),
        "Distortion 0.03": ("outage", {"receiver": sic.Receiver(distortion=0.03)}),
        "Estimation error 0.005": ("outage", {"receiver": sic.Receiver(estimation_error=0.005)}),
    },
    {
        PAPER: ("outage", {}),
        "Nakagami, $m$ = 2": ("outage", {"user_fading": channel.Nakagami(2)}),
        "Rician, factor 3 (estimated)": ("estimate_outage", {"user_fading": channel.Rician(3)}),
        "Strongest first (simulated)": ("simulate", {"decoding": "strongest_first"}),
        "Orthogonal (simulated)": ("simulate", {"decoding": "orthogonal"}),
    },
]
COLOURS = [
    ["k", "#0072B2", "#D55E00", "#009E73", "#CC79A7"],
    ["k", "#56B4E9", "#E69F00", "#882255", "#777777"],
]
MARKERS = ["os^vD", "o<>Px"]


def curve(function: str, model: dict[str, Any], quick: bool) -> dict[str, Any]:
    means, key = 10 ** (POWERS_DB[:, None] / 10) * MEANS, jax.random.key(0)
    if function == "outage":
        floor = float(cdi.outage_floor(MEANS, RATE, **model))
        return {"outage": cdi.outage(means, RATE, **model), "floor": floor}
    trials = 2000 if quick else {"simulate": 4_000_000, "estimate_outage": 50_000}[function]
    found = getattr(cdi, function)(key, means, RATE, trials=trials, **model)
    found = getattr(found, "outage", found)
    return {"outage": found.estimate, "low": found.low, "high": found.high}


def main(folder: Path, quick: bool) -> pd.DataFrame:
    figure, axes = figures.panels(2)
    tables = {}
    for panel, curves, colours, markers in zip(axes, PANELS, COLOURS, MARKERS, strict=True):
        for (name, call), colour, marker in zip(curves.items(), colours, markers, strict=True):
            found = curve(*call, quick)
            tables[name] = pd.DataFrame({"assumption": name, "power_db": POWERS_DB} | found)
            style = {"color": colour, "marker": marker, "mfc": "none", "ms": 3.5, "markevery": 2}
            panel.semilogy(POWERS_DB, found["outage"], label=name, linewidth=0.9, **style)
            if "floor" in found:
                panel.axhline(found["floor"], color=colour, linestyle=":", linewidth=0.7)
        panel.set(xlabel="Users' power (dB)", ylabel="First-hop outage")
    axes[0].set_title("Targets and receivers")
    axes[1].set_title("Fading and decoding")
    table = pd.concat(tables.values())
    figures.save(figure, table, folder, "assumptions", columns=5)
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).query("power_db == 0").to_string(index=False))
