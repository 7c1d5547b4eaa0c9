"""A progress bar for fits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import get_console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar(show: bool | str) -> Iterator[Callable[[str], None]]:
    """Yield a function to call after each iteration, with the name of the stage.

    With "auto", the bar shows only where someone may be watching.
    """
    if show == "auto":
        show = get_console().is_terminal or get_console().is_jupyter
    if not show:
        yield lambda stage: None
        return
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        TextColumn("{task.completed} iterations"),
    )
    with Progress(*columns, TimeElapsedColumn()) as progress:
        task = progress.add_task("starting", total=None)
        yield lambda stage: progress.update(task, description=stage, advance=1)
        progress.update(task, description="fitted", total=progress.tasks[0].completed)
