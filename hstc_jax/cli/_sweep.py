"""`hstc sweep`, `hstc init` and `hstc plot`."""

import contextlib
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from hstc_jax._core.files import figure_bytes, write_atomically
from hstc_jax._core.text import unknown
from hstc_jax.cli._cluster import Cluster, joined, report_gpus
from hstc_jax.cli._flags import with_flags
from hstc_jax.cli._runtime import configure
from hstc_jax.cli._terminal import remark

_EXAMPLES = Path(__file__).parents[1] / "sweep" / "examples"
_FIGURE_SUFFIXES = (".pdf", ".png", ".svg", ".eps")


@with_flags(cluster=Cluster)
def sweep(
    *,
    file: Annotated[
        Path | None, Argument(help="A scenario; the built-in example if left out.")
    ] = None,
    out: Annotated[Path, Option(help="The folder for results. Work in it is resumed.")] = Path(
        "results"
    ),
    code: Annotated[
        Path | None, Option(help="A Python file to run, whose studies and schedulers can be named.")
    ] = None,
    trials: Annotated[
        float | None, Option(metavar="COUNT", help="Replaces the scenario's trials; 1e4 works too.")
    ] = None,
    precision: Annotated[
        str | None, Option(help="float32 or float64; replaces the scenario's.")
    ] = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Discard the folder's results.")] = False,
    accept_changed_code: Annotated[
        bool, Option("--accept-changed-code", help="Resume although the --code file has changed.")
    ] = False,
    block_size: Annotated[int | None, Option(help="Trials that a device works on at once.")] = None,
    checkpoint_seconds: Annotated[float, Option(help="The least time between checkpoints.")] = 5.0,
    cluster: Cluster,
) -> None:
    """Run a scenario, and write results.nc, results.csv and a figure."""
    from hstc_jax.sweep import Interrupted, Scenario

    def read() -> Scenario:
        scenario = Scenario.from_file(file or _EXAMPLES / "sum_rate.toml", code=code)
        changes = {"trials": trials, "precision": precision}
        return scenario.replace(**{key: x for key, x in changes.items() if x is not None})

    # A user's code may start JAX as it loads, so it waits for the settings and the other processes.
    scenario = read() if code is None else None
    configure(device_for_each_core=cluster.distributed)
    import jax

    from hstc_jax.sweep import run, summary

    with joined(cluster):
        scenario = scenario or read()
        report_gpus()
        try:
            results = run(
                scenario,
                out=out,
                overwrite=overwrite,
                block_size=block_size,
                checkpoint_seconds=checkpoint_seconds,
                progress=True,
                accept_changed_code=accept_changed_code,
            )
        except Interrupted as interrupt:
            status = interrupt.results.attrs["status"]
            if interrupt.results["trials"].any():
                remark(f"Interrupted; {status} results are in {out}. The same command resumes.")
            else:
                remark("Interrupted before the first trial.")
            raise typer.Exit(128 + interrupt.signal_number) from None
    if jax.process_index() == 0:
        print(summary(results))
        if "proven" in results and results["proven"].min() < 1:
            remark("warning: optimal is not proven on every draw; see the proven column")
        remark(f"See results.nc, results.csv, results.png and results.pdf in {out}")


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
    metric: Annotated[
        str | None, Option(help="What to plot; by default the study's first.")
    ] = None,
    lines: Annotated[list[str] | None, Option(help="An axis whose values share a panel.")] = None,
    panels: Annotated[
        list[str] | None, Option(help="An axis whose values get a panel each.")
    ] = None,
    log: Annotated[bool | None, Option("--log/--linear", help="The scale of y.")] = None,
    width: Annotated[
        str | None, Option(help="single or double, for IEEE's columns; or inches.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="A .pdf, .png, .svg or .eps file; by default the folder's figure.")
    ] = None,
) -> None:
    """Draw stored results."""
    from hstc_jax import sweep

    size: str | float | None = width
    with contextlib.suppress(ValueError):
        size = size and float(size)
    if out is not None and out.suffix.lower() not in _FIGURE_SUFFIXES:
        raise ValueError(f"--out must end in {', '.join(_FIGURE_SUFFIXES)}, unlike {out}")
    figure = sweep.plot(
        sweep.load(folder),
        x=x,
        metric=metric,
        lines=_names(lines),
        panels=_names(panels),
        log=log,
        width=size,
    )
    beside = folder if folder.is_dir() else folder.parent
    paths = [out] if out else [beside / "results.png", beside / "results.pdf"]
    for path in paths:
        write_atomically(path, figure_bytes(figure, path.suffix.lower(), 600 if width else 150))
    remark(f"Wrote {' and '.join(map(str, paths))}")


def _names(given: list[str] | None) -> list[str] | None:
    """An option may be repeated, or list several names with commas."""
    return [name.strip() for names in given for name in names.split(",")] if given else None
