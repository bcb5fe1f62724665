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
    if not (wanted and (console := Console(stderr=True)).is_terminal):
        yield lambda *_, **__: None
        return
    columns = *Progress.get_default_columns(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True) as bar:
        task = bar.add_task(stage, total=total, completed=int(done))
        yield lambda done, stage=None: bar.update(task, completed=done, description=stage)
