"""The two kinds of fit, each as a table, a part of a scenario and a figure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hstc_jax import channel
from hstc_jax._domains import DOMAINS
from hstc_jax._text import figure_text, printable
from hstc_jax.channel._fit_rayleigh import from_totals
from hstc_jax.cli._table import Table

_MOST_GROUPS_DRAWN = 30
_POINTS_DRAWN = 200
# Kolmogorov's statistic passes this once in a thousand samples, and less often after a fit.
_MISFIT = 1.95


class Fitted(NamedTuple):
    frame: pd.DataFrame
    shown: tuple[list[str], list[list[str]]]
    toml: str
    figure: Figure
    warnings: list[str]


def _decibels(values: Any) -> np.ndarray:
    return 10 * np.log10(np.asarray(values))


def _draw_cdf(panel: Any, samples: np.ndarray, cdf: Callable[[Any], Any], model: str) -> list[str]:
    """Draw the samples against the model, and warn if they plainly do not follow it."""
    ordered, count = np.sort(samples), len(samples)
    spread = np.concatenate(
        [np.geomspace(1, count, _POINTS_DRAWN), np.linspace(1, count, _POINTS_DRAWN)]
    )
    ranks = np.sort(spread.round().astype(int))
    points = np.maximum(ordered[ranks - 1], ordered[ordered > 0][0])
    seen, expected = (ranks - 0.5) / count, np.asarray(cdf(points))
    panel.semilogy(_decibels(points), seen, ".", color="#0072B2", markersize=4, label="Samples")
    panel.semilogy(_decibels(points), expected, color="k", linewidth=1, label=f"{model} fit")
    panel.set(ylabel="Chance of a lower value")
    panel.grid(alpha=0.3)
    panel.legend(frameon=False)
    # Reports in whole dB are tied, and the model need only pass through each step.
    below, up_to = (np.searchsorted(ordered, points, side) / count for side in ("left", "right"))
    distance = np.maximum(below - expected, expected - up_to).max()
    if distance * count**0.5 > _MISFIT:
        return [
            f"the samples do not follow {model} fading: their CDF is off by up to {distance:.2f}"
        ]
    return []


def _correlation_warning(samples: np.ndarray, series: np.ndarray) -> list[str]:
    order = np.argsort(series, kind="stable")
    centred, follows = samples[order] - samples.mean(), np.diff(series[order]) == 0
    products, variance = (centred[1:] * centred[:-1])[follows], centred.var()
    if len(products) > 20 and products.mean() > variance * max(0.1, 4 / len(products) ** 0.5):
        correlation = products.mean() / variance
        return [
            f"successive samples are correlated ({correlation:.2f}), so intervals are too narrow"
        ]
    return []


def fit_groups(
    table: Table, column: str, named: tuple[np.ndarray, np.ndarray], snr: np.ndarray
) -> Fitted:
    group, names = named
    found = from_totals(np.bincount(group, snr), np.bincount(group))
    mean, low, high = map(_decibels, (found.mean_snr, found.low, found.high))
    counts = np.asarray(found.samples)
    frame = pd.DataFrame(
        {"group": names, "mean_snr_db": mean, "low_db": low, "high_db": high, "samples": counts}
    )
    series = group
    if column == "group" and "user" in table:
        series, users = table.names("user")
        first = np.unique(series, return_index=True)[1]
        for index in np.flatnonzero(group != group[first][series])[:1]:
            problem = f"this user is in another group in row {table.rows[first[series[index]]]}"
            raise table.error(index, "group", problem)
        frame = frame.iloc[group[first]].assign(user=users).sort_index(kind="stable")

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    drawn = slice(_MOST_GROUPS_DRAWN)
    places, errors = np.arange(len(names))[drawn], np.stack([mean - low, high - mean])[:, drawn]
    left.errorbar(places, mean[drawn], errors, fmt="o", color="#0072B2", markersize=4, capsize=3)
    left.set_xticks(places, [_label(name) for name in names[drawn]], rotation=60, ha="right")
    left.set(ylabel="Mean SNR (dB), with 95% interval")
    left.set(title=f"The first {len(places)} of {len(names):,}" * (len(places) < len(names)))
    left.grid(alpha=0.3)
    # A few samples lie closer to their own mean than Rayleigh's law says, so they are not judged.
    judged = counts[group] >= min(30, counts.max())
    relative = (snr / np.asarray(found.mean_snr)[group])[judged]
    notes = _draw_cdf(right, relative, lambda x: -np.expm1(-x), "Rayleigh") * int(
        counts.max() >= 30
    )
    right.set(xlabel="SNR over its mean (dB)")
    notes += _correlation_warning(relative, series[judged])
    if (vague := high - low > 6).any():
        notes.append(
            f"{vague.sum():,} of the means, such as that of {names[vague][0]!r}, have too few "
            "samples to be pinned down within 6 dB"
        )

    rows = zip(names, mean.tolist(), low, high, counts, strict=True)
    shown = [[name, f"{a:.2f}", f"{b:.2f} to {c:.2f}", f"{n:,}"] for name, a, b, c, n in rows]
    lines = (
        f"    {value!r},  # {printable(name)}\n"
        for name, value in zip(names, mean.tolist(), strict=True)
    )
    toml = f"group_mean_snr_db = [\n{''.join(lines)}]\n"
    return Fitted(
        frame, ([column, "mean SNR (dB)", "95% interval", "samples"], shown), toml, figure, notes
    )


def _label(name: str) -> str:
    return figure_text(name if len(name) <= 16 else f"{name[:15]}…")


def fit_link(gain: np.ndarray) -> Fitted:
    found = channel.fit_shadowed_rician(gain)
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    panel = figure.subplots()
    notes = _draw_cdf(panel, gain, found.fading.cdf, "shadowed-Rician")
    panel.set(xlabel="Power gain |h|² (dB)")
    notes += _correlation_warning(gain, np.zeros(len(gain)))

    row: dict[str, Any] = {}
    shown = []
    for name in DOMAINS:
        best, low, high = (float(getattr(x, name)) for x in (found.fading, found.low, found.high))
        row |= {name: best, f"{name}_low": low, f"{name}_high": high}
        shown.append([name, f"{best:.4g}", f"{low:.4g} to {high:.4g}"])
    if vague := [name for name in DOMAINS if not getattr(found.pinned, name)]:
        notes.append(
            f"the samples cannot pin down {' or '.join(vague)}: other values give nearly the same "
            "distribution. Use the three together for outage, but do not quote those on their own"
        )
    toml = "[parameters]\n" + "".join(f"{name} = {row[name]!r}\n" for name in DOMAINS)
    frame = pd.DataFrame([row | {"samples": len(gain)}])
    return Fitted(frame, (["parameter", "estimate", "95% interval"], shown), toml, figure, notes)
