"""Decode-and-forward against amplifying, with and without a direct link and interference."""

import itertools
from pathlib import Path
from typing import Any

import jax
import matplotlib as mpl
import numpy as np
import pandas as pd

from experiments import figures
from experiments.studies.common import options
from hstc_jax import channel
from hstc_jax.system import (
    AmplifyForward,
    BestPath,
    DecodeForward,
    Interference,
    Relay,
    System,
    Users,
)

SNRS_DB, SIMULATED = np.linspace(10, 60, 51), slice(None, None, 5)
# Mean SNRs over the transmit SNR: two users at the relay, and both at the satellite.
AT_RELAY, AT_SATELLITE, RATE = np.array([1.0, 0.01]), np.array([0.1, 0.001]), 0.1
INTERFERERS = Interference(channel.from_db(np.array([5.0, 0.0])))
FEWEST_EVENTS = 20
# Each relay's link, and its colour and marker.
RELAYS: dict[str, tuple[Any, dict[str, Any], str, str]] = {
    "Decode-and-forward": (DecodeForward, {}, "k", "o"),
    "Amplify, variable gain": (AmplifyForward, {}, "#0072B2", "s"),
    "Amplify, fixed gain": (AmplifyForward, {"fixed_gain": True}, "#D55E00", "^"),
}


def network(relay: str, snr_db: Any, is_interfered: bool, has_direct: bool) -> Any:
    """The relay's power grows with the users'. It is half duplex, so they send half the time."""
    snr, others = channel.from_db(snr_db), INTERFERERS if is_interfered else None
    kind, settings, *_ = RELAYS[relay]
    link = kind(channel.HEAVY, snr, interference=others, **settings)
    relayed, direct = (
        System(
            Users(np.outer(snr, gains), RATE), Relay(interference=others), onward, time_share=0.5
        )
        for gains, onward in ((AT_RELAY, link), (AT_SATELLITE, None))
    )
    return BestPath(relayed, direct) if has_direct else relayed


def main(folder: Path, quick: bool) -> pd.DataFrame:
    figure, axes = figures.panels(2)
    tables, trials = [], 20_000 if quick else 4_000_000
    cases = list(itertools.product(RELAYS, [False, True], [False, True]))
    for seed, (relay, *case) in enumerate(cases[-1:] if quick else cases):
        exact = network(relay, SNRS_DB, *case).outage()
        sparse = network(relay, SNRS_DB[SIMULATED], *case)
        found = sparse.simulate(jax.random.key(seed), trials=trials).outage
        names = {"relay": relay, "interference": case[0], "direct": case[1]}
        table = pd.DataFrame(names | {"snr_db": SNRS_DB, "outage": exact})
        counted = {"simulated": found.estimate, "low": found.low, "high": found.high}
        tables.append(table.join(pd.DataFrame(counted, table.index[SIMULATED])))

        panel, (*_, colour, marker) = axes[case[0]], RELAYS[relay]
        style = {"color": colour, "linewidth": 0.9, "linestyle": "--" if case[1] else "-"}
        points = {"marker": marker, "mfc": "none", "ms": 3.5, "mew": 0.7}
        shown = np.where(found.events >= FEWEST_EVENTS, found.estimate, np.nan)
        panel.semilogy(SNRS_DB, exact, **style)
        panel.semilogy(SNRS_DB[SIMULATED], shown, color=colour, linestyle="none", **points)
        panel.plot([], [], label=relay + ", with a direct link" * case[1], **style, **points)
    titles = "Noise alone", "Two interferers at the relay, and two at the satellite"
    for panel, title in zip(axes, titles, strict=True):
        panel.set(title=title, xlabel="Transmit SNR (dB)", ylabel="Outage probability")
        panel.set(xlim=(10, 60), ylim=(1e-6, 1.3))
    table = pd.concat(tables)
    with mpl.rc_context({"legend.handlelength": 3.5}):
        figures.save(figure, table, folder, "relaying", columns=3)
    return table


if __name__ == "__main__":
    chosen = options(__doc__)
    print(main(chosen.out, chosen.quick).query("snr_db == 30").to_string(index=False))
