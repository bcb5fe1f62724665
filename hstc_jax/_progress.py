"""A progress bar with the time left, on standard error if that is a terminal."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn


@contextlib.contextmanager
def progress_bar(
    stage: str, total: float | None = None, *, done: float = 0, wanted: bool = True
) -> Iterator[Callable[..., None]]:
    """Gives `show(done, stage=None)`. Without a `total`, the bar only shows that work goes on."""
    console, columns = Console(stderr=True), (*Progress.get_default_columns(), TimeElapsedColumn())
    shown = wanted and console.is_terminal
    with Progress(*columns, console=console, transient=True, disable=not shown) as bar:
        task = bar.add_task(stage, total=total, completed=int(done))
        yield lambda done, stage=None: bar.update(task, completed=done, description=stage)
