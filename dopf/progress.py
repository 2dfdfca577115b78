"""Progress bars on stderr. The library is silent unless they are switched on."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import TypeVar

from rich import progress
from rich.console import Console

T = TypeVar("T")
_displays: list[progress.Progress] = []


@contextlib.contextmanager
def show_progress() -> Iterator[None]:
    """Show progress bars for the training and evaluation done inside this block."""
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as display:
        _displays.append(display)
        try:
            yield
        finally:
            _displays.pop()


def track(items: Sequence[T], description: str | None) -> Iterator[T]:
    """Iterate, with a bar if bars are on and there is a description."""
    if not _displays or description is None:
        yield from items
        return
    display = _displays[-1]
    if not display.console.is_terminal:
        display.console.print(f"{description} ...", markup=False, highlight=False)
    bar = display.add_task(description, total=len(items), visible=display.console.is_terminal)
    for item in items:
        yield item
        display.advance(bar)
