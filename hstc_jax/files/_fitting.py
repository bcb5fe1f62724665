"""The two kinds of fit, each as a table, a part of a scenario and a figure."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hstc_jax import channel
from hstc_jax._core.domains import DOMAINS
from hstc_jax._core.exponential_mean import mean_and_limits
from hstc_jax._core.files import figure_bytes, write_atomically
from hstc_jax._core.platform import in_float64
from hstc_jax._core.text import csv_text, figure_text, printable
from hstc_jax.files._samples import Samples
from hstc_jax.files._table import FilePath

_MOST_GROUPS_DRAWN = 30
_POINTS_DRAWN = 200
# Kolmogorov's statistic passes this once in a thousand samples, and less often after a fit.
_MISFIT = 1.95


@dataclass(frozen=True)
class Fit:
    """`table` is fit.csv, and `toml` is what a scenario includes. `warnings` are its doubts."""

    table: pd.DataFrame
    toml: str
    figure: Figure
    warnings: list[str]

    def save(self, folder: FilePath, *, overwrite: bool = False) -> None:
        """Write fit.csv, fit.toml and fit.png. Another fit in the folder needs `overwrite`."""
        folder = Path(folder)
        texts = {"fit.csv": csv_text(self.table).encode(), "fit.toml": self.toml.encode()}
        for name, data in texts.items():
            if not overwrite and (folder / name).exists() and (folder / name).read_bytes() != data:
                raise ValueError(
                    f"{folder / name} holds another fit; choose another folder, or replace it "
                    "with --overwrite (overwrite=True)"
                )
        image = figure_bytes(self.figure, ".png")
        folder.mkdir(parents=True, exist_ok=True)
        for name, data in (texts | {"fit.png": image}).items():
            write_atomically(folder / name, data)


def fit(samples: Samples) -> Fit:
    """Estimate each group's mean SNR, or the satellite link's fading, with 95% intervals."""
    with in_float64():
        if samples.group is None or samples.group_names is None:
            return _fit_link(samples.values)
        return _fit_groups(samples, samples.group, samples.group_names)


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


def _fit_groups(samples: Samples, group: np.ndarray, names: np.ndarray) -> Fit:
    snr, counts = samples.values, np.bincount(group)
    found = mean_and_limits(np.bincount(group, snr), counts)
    mean, low, high = map(_decibels, found)
    frame = pd.DataFrame(
        {"group": names, "mean_snr_db": mean, "low_db": low, "high_db": high, "samples": counts}
    )
    series = group
    if samples.user is not None:
        series, first = samples.user, np.unique(samples.user, return_index=True)[1]
        frame = frame.iloc[group[first]].assign(user=samples.user_names).sort_index(kind="stable")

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
    relative = (snr / np.asarray(found[0])[group])[judged]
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

    lines = (
        f"    {value!r},  # {printable(name)}\n"
        for name, value in zip(names, mean.tolist(), strict=True)
    )
    toml = f"group_mean_snr_db = [\n{''.join(lines)}]\n"
    return Fit(frame, toml, figure, notes)


def _label(name: str) -> str:
    return figure_text(name if len(name) <= 16 else f"{name[:15]}…")


def _fit_link(gain: np.ndarray) -> Fit:
    found = channel.fit_shadowed_rician(gain)
    figure = Figure(figsize=(5, 3.6), layout="constrained")
    panel = figure.subplots()
    notes = _draw_cdf(panel, gain, found.fading.cdf, "shadowed-Rician")
    panel.set(xlabel="Power gain |h|² (dB)")
    notes += _correlation_warning(gain, np.zeros(len(gain)))

    row: dict[str, Any] = {}
    for name in DOMAINS:
        best, low, high = (float(getattr(x, name)) for x in (found.fading, found.low, found.high))
        row |= {name: best, f"{name}_low": low, f"{name}_high": high}
    if vague := [name for name in DOMAINS if not getattr(found.pinned, name)]:
        notes.append(
            f"the samples cannot pin down {' or '.join(vague)}: other values give nearly the same "
            "distribution. Use the three together for outage, but do not quote those on their own"
        )
    toml = "[parameters]\n" + "".join(f"{name} = {row[name]!r}\n" for name in DOMAINS)
    frame = pd.DataFrame([row | {"samples": len(gain)}])
    return Fit(frame, toml, figure, notes)
