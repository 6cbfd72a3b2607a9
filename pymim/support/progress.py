"""Progress bars on stderr."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Advance = Callable[[float], None]

_hidden: ContextVar[bool] = ContextVar("hidden", default=False)
_LOG_INTERVAL = 0.1


def no_progress(amount: float) -> None:
    """Stands in for a bar that is not shown."""


@contextmanager
def hidden_progress() -> Iterator[None]:
    """No progress bar is shown inside this block."""
    token = _hidden.set(True)
    try:
        yield
    finally:
        _hidden.reset(token)


@contextmanager
def progress_bar(description: str, total: float, show: bool = True) -> Iterator[Advance]:
    """A bar with the time remaining. A log file gets a line for each tenth instead."""
    if not show or not total or _hidden.get():
        yield no_progress
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    bar = Progress(console=console, redirect_stdout=False, speed_estimate_period=600)
    task = bar.add_task(description, total=total)

    def advance(amount: float) -> None:
        before = bar.tasks[0].completed / total
        bar.advance(task, amount)
        after = bar.tasks[0].completed / total
        crossed = int(after / _LOG_INTERVAL) > int(before / _LOG_INTERVAL)
        if crossed and after < 1 and not console.is_terminal:
            console.print(bar.get_renderable())

    with bar, hidden_progress():
        yield advance
