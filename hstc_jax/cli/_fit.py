"""`hstc fit`."""

import io
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from hstc_jax._files import write_atomically
from hstc_jax.cli._runtime import configure, in_float64
from hstc_jax.cli._terminal import (
    Format,
    FormatOption,
    finite_or_none,
    print_json,
    print_table,
    remark,
)

if TYPE_CHECKING:
    from hstc_jax.cli._fitting import Fitted


def fit(
    file: Annotated[
        Path,
        Argument(
            help="CSV, TSV or xlsx with a sample a row. For mean SNRs: user or group, and snr_db "
            "or snr. For the satellite link: gain_db or gain, its power gain."
        ),
    ],
    out: Annotated[
        Path | None, Option(help="The folder for the fit; by default FILE's name with _fit.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace another fit in it.")] = False,
    output: FormatOption = Format.table,
) -> None:
    """Estimate mean SNRs, or the satellite link's fading, from samples."""
    from hstc_jax.cli._table import csv_text, read_table

    table = read_table(file, ["user", "group", "snr_db", "snr", "gain_db", "gain"])
    if not table.cells.keys() & {"snr_db", "snr", "gain_db", "gain"}:
        table.require("snr_db", "snr", "gain_db", "gain")
    of_groups = "snr" in table or "snr_db" in table
    if of_groups:
        column = "group" if "group" in table else table.require("user", "group")
        samples = table.names(column), table.linear("snr", allow_zero=False)
    else:
        gain = table.linear("gain")
    configure()
    from hstc_jax.cli._fitting import fit_groups, fit_link

    with in_float64():
        fitted = fit_groups(table, column, *samples) if of_groups else fit_link(gain)
    folder, text = out or Path(f"{file.stem}_fit"), csv_text(fitted.frame)
    _store(fitted, text, folder, overwrite)
    for warning in fitted.warnings:
        remark(f"warning: {warning}")
    if output == Format.table:
        print_table(*fitted.shown)
    elif output == Format.csv:
        print(text, end="")
    else:
        numbers = fitted.frame.astype(object).to_dict("records")
        rows = [
            {k: finite_or_none(v) if isinstance(v, float) else v for k, v in row.items()}
            for row in numbers
        ]
        print_json({"fit": rows, "warnings": fitted.warnings})
    remark(f"Wrote fit.csv for hstc select, fit.toml for scenarios, and fit.png in {folder}")


def _store(fitted: "Fitted", text: str, folder: Path, overwrite: bool) -> None:
    files = {"fit.csv": text.encode(), "fit.toml": fitted.toml.encode()}
    for name, data in files.items():
        if not overwrite and (folder / name).exists() and (folder / name).read_bytes() != data:
            raise ValueError(
                f"{folder / name} holds another fit; use another --out, or --overwrite"
            )
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        fitted.figure.savefig(image, format="png", dpi=150)
    folder.mkdir(parents=True, exist_ok=True)
    for name, data in (files | {"fit.png": image.getvalue()}).items():
        write_atomically(folder / name, data)
