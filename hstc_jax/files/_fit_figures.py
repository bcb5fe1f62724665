"""A fit's figure: the samples against the law that is stored, and against the best one."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hstc_jax._core.text import figure_text
from hstc_jax.files._laws import Law, Ranked

_MOST_GROUPS_DRAWN = 30
_BLUE, _ORANGE = "#0072B2", "#D55E00"


def of_link(samples: Ranked, stored: Law, best: Law) -> Figure:
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    _draw_cdf(figure.subplots(), samples, stored, best, "Power gain |h|² (dB)")
    return figure


def of_groups(
    names: np.ndarray, decibels: tuple[np.ndarray, ...], samples: Ranked, stored: Law, best: Law
) -> Figure:
    """`decibels` holds the means and the two ends of their intervals."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    mean, low, high = (x[:_MOST_GROUPS_DRAWN] for x in decibels)
    places, errors = np.arange(len(mean)), np.stack([mean - low, high - mean])
    left.errorbar(places, mean, errors, fmt="o", color=_BLUE, markersize=4, capsize=3)
    left.set_xticks(places, [_label(name) for name in names[places]], rotation=60, ha="right")
    left.set(ylabel="Mean SNR (dB), with 95% interval")
    left.set(title=f"The first {len(places)} of {len(names):,}" * (len(places) < len(names)))
    left.grid(alpha=0.3)
    _draw_cdf(right, samples, stored, best, "SNR over its mean (dB)")
    return figure


def _draw_cdf(panel: Any, samples: Ranked, stored: Law, best: Law, label: str) -> None:
    points, count = samples.values[samples.ranks - 1], len(samples.values)
    decibels, seen = 10 * np.log10(points), (samples.ranks - 0.5) / count
    panel.semilogy(decibels, seen, ".", color=_BLUE, markersize=4, label="Samples")
    panel.semilogy(decibels, stored.cdf(points), "k", linewidth=1, label=f"Stored: {stored.name}")
    if best is not stored:
        panel.semilogy(decibels, best.cdf(points), "--", color=_ORANGE, label=f"Best: {best.name}")
    panel.set(xlabel=label, ylabel="Chance of a lower value", ylim=(0.05 / count, 1.5))
    panel.grid(alpha=0.3)
    panel.legend(frameon=False, loc="lower right")


def _label(name: str) -> str:
    return figure_text(name if len(name) <= 16 else f"{name[:15]}…")
