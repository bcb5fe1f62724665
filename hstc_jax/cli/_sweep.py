"""`hstc sweep`, `hstc init` and `hstc plot`."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from hstc_jax._files import write_atomically
from hstc_jax._text import unknown
from hstc_jax.cli._cluster import joined
from hstc_jax.cli._runtime import configure
from hstc_jax.cli._slurm import report_gpus
from hstc_jax.cli._terminal import print_table, remark

if TYPE_CHECKING:
    import xarray as xr

_EXAMPLES = Path(__file__).parents[1] / "sweep" / "examples"
_MOST_ROWS = 40


def sweep(
    file: Annotated[
        Path | None, Argument(help="A scenario; the built-in example if left out.")
    ] = None,
    out: Annotated[Path, Option(help="The folder for results. Work in it is resumed.")] = Path(
        "results"
    ),
    trials: Annotated[int | None, Option(help="Replaces the scenario's trials.")] = None,
    precision: Annotated[
        str | None, Option(help="float32 or float64; replaces the scenario's.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Discard the folder's results.")] = False,
    block_size: Annotated[int | None, Option(help="Trials that a device works on at once.")] = None,
    checkpoint_seconds: Annotated[float, Option(help="The least time between checkpoints.")] = 5.0,
    distributed: Annotated[bool, Option("--distributed", help="Join other processes.")] = False,
    coordinator: Annotated[str | None, Option(help="HOST:PORT of process 0.")] = None,
    num_processes: Annotated[
        int | None, Option(min=1, help="How many processes take part.")
    ] = None,
    process_id: Annotated[int | None, Option(min=0, help="This process, counted from 0.")] = None,
    bind_address: Annotated[
        str | None, Option(help="HOST:PORT that process 0 listens on; by default every interface.")
    ] = None,
    timeout: Annotated[int, Option(min=2, help="Seconds to wait for a missing process.")] = 300,
) -> None:
    """Run a scenario, and write results.nc, results.csv and a figure."""
    cluster = (coordinator, num_processes, process_id, bind_address)
    if not distributed and any(value is not None for value in cluster):
        raise ValueError("--coordinator and the options that go with it need --distributed")
    from hstc_jax.sweep import Interrupted, Scenario

    scenario = Scenario.from_file(file or _EXAMPLES / "sum_rate.toml")
    changes = {"trials": trials, "precision": precision}
    scenario = scenario.replace(
        **{key: value for key, value in changes.items() if value is not None}
    )
    configure(device_for_each_core=distributed)
    import jax

    from hstc_jax.sweep import run

    with joined(*cluster, timeout) if distributed else contextlib.nullcontext():
        report_gpus()
        try:
            results = run(
                scenario,
                out=out,
                overwrite=overwrite,
                block_size=block_size,
                checkpoint_seconds=checkpoint_seconds,
                progress=True,
            )
        except Interrupted as interrupt:
            status = interrupt.results.attrs["status"]
            remark(f"Interrupted; {status} results are in {out}. The same command resumes.")
            raise typer.Exit(128 + interrupt.signal_number) from None
    if jax.process_index() == 0:
        _print_summary(results)
        remark(f"Wrote results.nc, results.csv, results.png and results.pdf in {out}")


def _short(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _print_summary(results: "xr.Dataset") -> None:
    import numpy as np

    metric = results.attrs["study"]
    axes = [str(name) for name in results["trials"].dims]
    schedulers = results["scheduler"].values.tolist()
    mean, stderr = results[metric].values, results[f"{metric}_stderr"].values
    if "simulated_outage" in results:
        simulated = results["simulated_outage"].drop_sel(scheduler="relaxed_bound", errors="ignore")
        schedulers += [f"{name}, simulated" for name in simulated["scheduler"].values]
        mean = np.concatenate([mean, simulated.values], axis=-1)
    points = list(np.ndindex(mean.shape[:-1]))
    number = "{:.3f}" if metric == "sum_rate" else "{:.3e}"
    rows = [
        [_short(results[name].values[i]) for name, i in zip(axes, point, strict=True)]
        + [number.format(value) for value in mean[point]]
        for point in points[:_MOST_ROWS]
    ]
    known = stderr[np.isfinite(stderr)]
    accuracy = f"; standard errors up to {known.max():.2g}" if known.size else ""
    print(f"{results[metric].attrs['long_name']}{accuracy}")
    print_table([*axes, *schedulers], rows)
    if len(points) > _MOST_ROWS:
        print(f"... and {len(points) - _MOST_ROWS:,} more grid points in results.csv")
    if "proven" in results and results["proven"].min() < 1:
        remark("warning: optimal is not proven on every draw; see the proven column")


def init(
    file: Annotated[Path, Argument(help="Where to write it.")] = Path("scenario.toml"),
    study: Annotated[str, Option(help="sum_rate or outage.")] = "sum_rate",
) -> None:
    """Write a commented scenario to start from."""
    examples = {path.stem: path for path in _EXAMPLES.glob("*.toml")}
    if study not in examples:
        raise unknown("study", study, sorted(examples))
    if file.exists() and not (file.is_file() and file.stat().st_size == 0):
        raise ValueError(f"{file} exists already; name another file")
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, examples[study].read_bytes())
    remark(f"Wrote {file}. Edit it, then run: hstc sweep {file} --out DIR")


def plot(
    folder: Annotated[Path, Argument(help="The folder of a sweep.")],
    x: Annotated[str | None, Option(help="The axis to plot along; by default the longest.")] = None,
) -> None:
    """Draw the figure of stored results again."""
    from hstc_jax.sweep import load
    from hstc_jax.sweep._plot import save_figures

    paths = save_figures(load(folder), folder if folder.is_dir() else folder.parent, x)
    remark(f"Wrote {' and '.join(map(str, paths))}")
