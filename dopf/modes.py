"""Switches that hold for a block of code, and reach readers that lie many calls below it."""

import contextlib
import contextvars
from collections.abc import Iterator


class Mode:
    """``with mode():`` turns it on for the block, in this thread alone. It is also a decorator."""

    def __init__(self, name: str) -> None:
        self._on = contextvars.ContextVar(name, default=False)

    @property
    def on(self) -> bool:
        return self._on.get()

    @contextlib.contextmanager
    def __call__(self, on: bool = True) -> Iterator[None]:
        token = self._on.set(on)
        try:
            yield
        finally:
            self._on.reset(token)
