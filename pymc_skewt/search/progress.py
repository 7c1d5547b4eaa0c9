"""A progress bar for fits."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from rich import get_console
from rich.console import Console
from rich.errors import LiveError
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


def _choose_console(show: bool | str) -> Console | None:
    """Return where to draw the bar, or None for nowhere."""
    console = get_console()
    if console.is_jupyter and find_spec("ipywidgets") is None:
        # rich cannot animate there, and would say so at every refresh. Text shows the last state.
        return Console(force_jupyter=False) if show and show != "auto" else None
    if show == "auto":
        show = console.is_terminal or console.is_jupyter
    return console if show else None


def _start(console: Console | None, unit: str) -> Progress | None:
    """Return a running display, or None if there is no place for one."""
    if console is None:
        return None
    progress = Progress(
        TextColumn("{task.description}"),
        BarColumn(),
        TextColumn("{task.completed} " + unit),
        TimeElapsedColumn(),
        console=console,
    )
    try:
        progress.start()
    except LiveError:
        # In older versions of rich, a console that shows the user's display has no room.
        return None
    return progress


@contextmanager
def progress_bar(
    show: bool | str, total: int | None = None, unit: str = "iterations", done: str = "fitted"
) -> Iterator[Callable[[str], None]]:
    """Yield a function to call after each step, with the name of the stage.

    With "auto", the bar shows only where someone may be watching. `total` is the number of steps,
    if it is known, `unit` what they are called, and `done` the stage to show at the end.
    """
    progress = _start(_choose_console(show), unit)
    if progress is None:
        yield lambda stage: None
        return
    try:
        task = progress.add_task("starting", total=total)
        yield lambda stage: progress.update(task, description=stage, advance=1)
        progress.update(task, description=done, total=progress.tasks[0].completed)
    finally:
        progress.stop()
