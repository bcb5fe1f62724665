"""`hstc fit`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from hstc_jax._core.domains import DOMAINS
from hstc_jax._progress import progress_bar
from hstc_jax.cli._flags import reading_options, with_flags
from hstc_jax.cli._runtime import configure
from hstc_jax.cli._terminal import FormatOption, print_json, print_table, remark

if TYPE_CHECKING:
    from hstc_jax.files import Fit


@with_flags(options=reading_options)
def fit(
    *,
    file: Annotated[
        Path,
        Argument(
            help="A table or matrix of samples. For mean SNRs: user or group, and snr_db "
            "or snr. For the satellite link: gain_db or gain, its power gain."
        ),
    ],
    out: Annotated[
        Path | None, Option(help="The folder for the fit; by default FILE's name with _fit.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace another fit in it.")] = False,
    output: FormatOption = "table",
    options: dict[str, Any],
    as_link: Annotated[
        bool, Option("--as-link", help="The SNRs are the satellite link's: fit them as its gain.")
    ] = False,
) -> None:
    """Estimate mean SNRs, or the satellite link's fading, from samples."""
    from hstc_jax import files

    with progress_bar("Reading") as show:
        samples = files.read_samples(file, as_link=as_link, **options)
        show(0, "Fitting")
        configure()
        fitted, folder = files.fit(samples), out or Path(f"{file.stem}_fit")
    fitted.save(folder, overwrite=overwrite)
    for warning in fitted.warnings[len(samples.warnings) :]:  # the reader has told its own
        remark(f"warning: {warning}")
    if fitted.laws.fits.any():
        remark(_comparison(fitted))
    if output == "table":
        _print_fit(fitted, samples.by)
    elif output == "csv":
        from hstc_jax.cli._long_tables import print_csv

        print_csv(fitted.table)
    else:
        rows = fitted.table.astype(object).to_dict("records")
        print_json({"fit": [*map(_finite_or_none, rows)], "warnings": fitted.warnings})
    if as_link:
        remark("The fit holds the link's power too, so use it with a relay power of 0 dB.")
    remark(f"Wrote fit.csv for hstc select, fit.toml for scenarios, and fit.png in {folder}")


def _finite_or_none(row: dict[str, Any]) -> dict[str, Any]:
    """JSON has no infinity."""
    return {k: None if isinstance(x, float) and not math.isfinite(x) else x for k, x in row.items()}


def _comparison(fitted: "Fit") -> str:
    best, *others = fitted.laws.itertuples()
    shape = ", ".join(f"{name} = {value:.3g}" for name, value in best.parameters.items())
    verdicts = [f"{law.law} {'fits too' if law.fits else 'does not fit'}" for law in others]
    return f"{best.law} fading fits best{f', with {shape}' * bool(shape)}; {', '.join(verdicts)}"


def _print_fit(fitted: "Fit", by: str | None) -> None:
    if by is None:
        link = fitted.table.iloc[0]
        rows = [
            [name, f"{link[name]:.4g}", f"{link[f'{name}_low']:.4g} to {link[f'{name}_high']:.4g}"]
            for name in DOMAINS
        ]
        print_table(["parameter", "estimate", "95% interval"], rows)
        return
    rows = [
        [x.group, f"{x.mean_snr_db:.2f}", f"{x.low_db:.2f} to {x.high_db:.2f}", f"{x.samples:,}"]
        for x in fitted.table.drop_duplicates("group").itertuples()
    ]
    print_table([by, "mean SNR (dB)", "95% interval", "samples"], rows)
