"""The two kinds of fit, each as a table, a part of a scenario and a figure."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hstc_jax import channel
from hstc_jax._core.domains import DOMAINS
from hstc_jax._core.estimates import mean_and_limits
from hstc_jax._core.files import figure_bytes, write_atomically
from hstc_jax._core.platform import in_float64
from hstc_jax._core.text import WARNING_COMMENT, csv_text, figure_text, printable
from hstc_jax.files import _laws
from hstc_jax.files._laws import Law, Ranked
from hstc_jax.tables import BETWEEN_WARNINGS, FIT_WARNINGS, FilePath, Samples

_MAX_GROUPS_DRAWN = 30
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
    mean, low, high = (x[:_MAX_GROUPS_DRAWN] for x in decibels)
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


# Fewer samples lie closer to their own mean than any distribution says, so they are not judged.
_MIN_JUDGED = 30


@dataclass(frozen=True)
class Fit:
    """The channel statistics that `fit` estimated, ready to store.

    Attributes:
        table: a DataFrame of the estimates and their 95% intervals, which is stored as fit.csv.
        toml: the same as text for a scenario to include.
        figure: a Matplotlib figure of the fit beside the samples.
        warnings: doubts about the fit, as text.
        laws: a DataFrame with a row for each fading distribution that was tried, best first. It
            has the `parameters`, `log_likelihood` and `bic`, and whether the distribution `fits`.
            It is empty if the samples are too few.
    """

    table: pd.DataFrame
    toml: str
    figure: Figure
    warnings: list[str]
    laws: pd.DataFrame

    def save(self, folder: FilePath, *, overwrite: bool = False) -> None:
        """Write fit.csv, fit.toml and fit.png.

        The first two hold the warnings, so that whatever reads them can repeat those.

        Args:
            folder: where to write them. It is made if need be.
            overwrite: replace another fit that the folder holds.

        Example:
            >>> from hstc_jax import files
            >>> files.fit(files.read_samples("samples/snr_samples.csv")).save("groups")
            >>> print(files.read_groups("groups").names[0])
            coast
        """
        folder, texts = Path(folder), self._texts()
        for name, data in texts.items():
            is_kept = (stored := folder / name).exists() and not overwrite
            if is_kept and _numbers_of(stored.read_bytes(), name) != _numbers_of(data, name):
                raise ValueError(
                    f"{stored} holds another fit; choose another folder, or replace it "
                    "with --overwrite (overwrite=True)"
                )
        image = figure_bytes(self.figure, ".png")
        folder.mkdir(parents=True, exist_ok=True)
        for name, data in (texts | {"fit.png": image}).items():
            write_atomically(folder / name, data)

    def _texts(self) -> dict[str, bytes]:
        lines = [printable(warning) for warning in self.warnings]
        table = self.table.assign(**{FIT_WARNINGS: BETWEEN_WARNINGS.join(lines)} if lines else {})
        comments = "".join(f"{WARNING_COMMENT}{line}\n" for line in lines)
        return {"fit.csv": csv_text(table).encode(), "fit.toml": (comments + self.toml).encode()}


def _numbers_of(data: bytes, name: str) -> list[Any]:
    """A stored fit without its warnings, to which a later release may add."""
    lines = data.decode(errors="replace").splitlines()
    if name.endswith(".toml"):
        return [line for line in lines if not line.startswith(WARNING_COMMENT)]
    try:
        return [row | {FIT_WARNINGS: ""} for row in csv.DictReader(lines)]
    except csv.Error:
        return lines


def fit(samples: Samples) -> Fit:
    """Estimate each group's mean SNR, or the satellite link's fading, with 95% intervals.

    The groups are taken to have Rayleigh fading, and the link shadowed-Rician. Other distributions
    are fitted for comparison.

    Args:
        samples: the `Samples`, from `read_samples`.

    Returns:
        A `Fit`.

    Example:
        >>> from hstc_jax import files
        >>> files.fit(files.read_samples("samples/snr_samples.csv")).table.columns.tolist()
        ['group', 'mean_snr_db', 'low_db', 'high_db', 'samples', 'user']
    """
    with in_float64():
        if samples.group is None or samples.group_names is None:
            return _fit_link(samples)
        return _fit_groups(samples, samples.group, samples.group_names)


def _simple_laws(samples: Ranked) -> list[Law]:
    return [law(samples.values) for law in (_laws.rayleigh, _laws.nakagami, _laws.rician)]


def shadowed_rician(found: channel.FadingFit) -> Law:
    parameters = {name: float(getattr(found.fading, name)) for name in DOMAINS}
    likelihood = float(found.log_likelihood)
    return Law("shadowed Rician", parameters, likelihood, lambda x: np.asarray(found.fading.cdf(x)))


def _compare(laws: Sequence[Law], samples: Ranked) -> tuple[pd.DataFrame, Law, list[str]]:
    """The table of distributions, the best, and the warnings about the first, which is stored."""
    misfits = [_laws.misfits(law, samples) for law in laws]
    table = pd.DataFrame(
        {
            "law": [law.name for law in laws],
            "parameters": [law.parameters for law in laws],
            "log_likelihood": [law.log_likelihood for law in laws],
            "bic": [_laws.information_criterion(law, samples) for law in laws],
            "fits": [not found for found in misfits],
        }
    ).sort_values(["fits", "bic"], ascending=[False, True])
    best, warnings = laws[table.index[0]], misfits[0]
    if not table.fits.any():
        warnings.append(
            f"none of the fading laws fits ({', '.join(law.name for law in laws)}), so an outage "
            f"from this fit may be far off; the nearest is {best}"
        )
    elif warnings:
        warnings.append(f"{best} fading fits the samples, but {laws[0].name} is what is stored")
    return table.reset_index(drop=True), best, warnings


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


def _unchecked(few: np.ndarray, names: np.ndarray) -> list[str]:
    if not few.any():
        return []
    return [
        f"{few.sum():,} of the {len(few):,} means, such as that of {names[few][0]!r}, have fewer "
        f"than {_MIN_JUDGED} samples, so Rayleigh fading is assumed for them and not fully "
        "checked; an outage from this fit may be far off"
    ]


def over_their_means(snr: np.ndarray, group: np.ndarray) -> tuple[Ranked, np.ndarray]:
    """The samples of the groups that have enough, pooled, and which samples those are."""
    counts = np.bincount(group)
    judged = counts[group] >= min(_MIN_JUDGED, counts.max())
    means = (np.bincount(group, snr) / counts)[group]
    # Dividing n samples by their own mean moves their CDF by less than 0.3 / n.
    slack = 0.3 * float(np.mean(1 / counts[group[judged]]))
    return _laws.ranked(snr[judged], means[judged], slack), judged


def _fit_groups(samples: Samples, group: np.ndarray, names: np.ndarray) -> Fit:
    snr, counts = samples.values, np.bincount(group)
    found = [np.asarray(x) for x in mean_and_limits(np.bincount(group, snr), counts)]
    mean, low, high = (10 * np.log10(x) for x in found)
    frame = pd.DataFrame(
        {"group": names, "mean_snr_db": mean, "low_db": low, "high_db": high, "samples": counts}
    )
    series = group
    if samples.user is not None:
        series, first = samples.user, np.unique(samples.user, return_index=True)[1]
        frame = frame.iloc[group[first]].assign(user=samples.user_names).sort_index(kind="stable")

    relative, judged = over_their_means(snr, group)
    laws = _simple_laws(relative)
    table, best, notes = _compare(laws, relative)
    if counts.max() < _MIN_JUDGED:
        table, best, notes = table.iloc[:0], laws[0], []
    elif not table.fits.any() and np.ptp(relative.values) > 1e-9:  # it takes seconds to compile
        laws.append(shadowed_rician(channel.fit_shadowed_rician(relative.values)))
        table, best, notes = _compare(laws, relative)
    notes = notes or _laws.groups_unlike_rayleigh(snr / found[0][group], group, names)
    notes += _unchecked(counts < _MIN_JUDGED, names)
    notes += _correlation_warning((snr / found[0][group])[judged], series[judged])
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
    figure = of_groups(names, (mean, low, high), relative, laws[0], best)
    return Fit(frame, toml, figure, [*samples.warnings, *notes], table)


def _fit_link(samples: Samples) -> Fit:
    gain = samples.values
    ranked = _laws.ranked(gain)
    # A 0 is a small gain, rounded. Taken as exact, it would put a spike in the fitted density.
    found = channel.fit_shadowed_rician(np.where(gain > 0, gain, ranked.values[0]))
    laws = [shadowed_rician(found), *_simple_laws(ranked)]
    table, best, notes = _compare(laws, ranked)
    if len(gain) < _MIN_JUDGED:
        notes.append(f"with fewer than {_MIN_JUDGED} samples, the law could not be checked")
    notes += _correlation_warning(gain, np.zeros(len(gain)))

    row: dict[str, Any] = {}
    for name in DOMAINS:
        value, low, high = (float(getattr(x, name)) for x in (found.fading, found.low, found.high))
        row |= {name: value, f"{name}_low": low, f"{name}_high": high}
    if vague := [name for name in DOMAINS if not getattr(found.pinned, name)]:
        notes.append(
            f"the samples cannot pin down {' or '.join(vague)}: other values give nearly the same "
            "distribution. Use the three together for outage, but do not quote those on their own"
        )
    toml = "[parameters]\n" + "".join(f"{name} = {row[name]!r}\n" for name in DOMAINS)
    frame = pd.DataFrame([row | {"samples": len(gain)}])
    figure = of_link(ranked, laws[0], best)
    return Fit(frame, toml, figure, [*samples.warnings, *notes], table)
