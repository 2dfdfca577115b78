"""Long-running work: progress bars on stderr, which are off until asked for, and worker threads."""

import contextlib
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent import futures
from typing import TypeVar

from rich import progress
from rich.console import Console

T = TypeVar("T")
_displays: list[progress.Progress] = []
_worker = threading.local()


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


def track(items: Collection[T], description: str | None) -> Iterator[T]:
    """Iterate, with a bar if bars are on and there is a description."""
    display = _displays[-1] if _displays and description is not None else None
    if display is not None:
        if not display.console.is_terminal:
            display.console.print(f"{description} ...", markup=False, highlight=False)
        bar = display.add_task(str(description), total=len(items))
    for item in items:
        if hasattr(_worker, "stop") and _worker.stop.is_set():
            raise futures.CancelledError
        yield item
        if display is not None:
            display.advance(bar)


def side_by_side(jobs: Sequence[Callable[[], T]], workers: int = 2) -> list[T]:
    """Run jobs in threads. An error or an interrupt stops the others at their next `track` item."""
    stop, interval = threading.Event(), sys.getswitchinterval()
    # A training step is shorter than Python's usual 5 ms wait for the interpreter's lock.
    sys.setswitchinterval(2e-4)
    with futures.ThreadPoolExecutor(
        workers, initializer=setattr, initargs=(_worker, "stop", stop)
    ) as pool:
        started = [pool.submit(job) for job in jobs]
        try:
            for future in futures.as_completed(started):
                future.result()
        finally:
            stop.set()
            sys.setswitchinterval(interval)
            pool.shutdown(cancel_futures=True)
    return [future.result() for future in started]
