"""The commands, and the one place where errors become a line of text.

Commands import JAX and the rest only when they run, so that `--help` is quick.
"""

import atexit
import contextlib
import gc
import io
import sys
from typing import Annotated

import typer

from hstc_jax import __version__
from hstc_jax.cli import _devices, _fit, _pass, _schedule, _select, _sweep
from hstc_jax.cli._terminal import fail, log_as_remarks

app = typer.Typer(
    help="User scheduling and outage analysis for satellite uplinks through a ground relay.",
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    *(_sweep.sweep, _sweep.init, _sweep.plot),
    *(_schedule.schedule, _select.select, _fit.fit, _pass.pass_, _devices.devices),
):
    app.command(command.__name__.removesuffix("_"))(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"hstc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _run_and_flush() -> None:
    try:
        app(prog_name="hstc")
    finally:
        try:
            sys.stdout.flush()  # a full disk shows only now
        except OSError as error:
            with contextlib.suppress(OSError):
                sys.stdout.close()  # or Python would try again as it exits
            if not isinstance(error, BrokenPipeError):
                raise OSError(error.errno, error.strerror, "standard output") from None


def main() -> None:
    """Run the `hstc` command on `sys.argv`."""
    # Imports and tracing make a million lasting objects, which Python would search for garbage
    # again and again, and once more at its exit.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Data is UTF-8 whatever the locale; a terminal keeps its own encoding.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with log_as_remarks():
            _run_and_flush()
    except OSError as error:
        sys.exit(fail(f"{error.filename}: {error.strerror}" if error.filename else str(error)))
    except (ValueError, RuntimeError) as error:
        sys.exit(fail(str(error)))
