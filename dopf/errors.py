"""The errors and warnings that dopf raises on purpose."""

import importlib
import warnings
from types import ModuleType

from dopf.modes import Mode

#: On while a stored run is read, which must open with whatever values it was made with.
reopening = Mode("reopening")


class InputError(ValueError):
    """A file, config or argument cannot be used. The message names the place and the cause."""


class FileError(InputError):
    """A file of a run cannot be written or read, which is no fault of the method at work."""


class NoSolutionError(RuntimeError):
    """The input is well formed, but the problem it states was not solved."""


class InputWarning(UserWarning):
    """Part of the input was ignored or filled in."""


def warn_of(doubts: list[str]) -> list[str]:
    """Give each sentence as an `InputWarning`, and return them for the notes of a report."""
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=3)
    return doubts


def refuse_implausible(message: str, subject: str = "") -> None:
    """Refuse a value that can be computed with, but cannot be meant. When `reopening`, warn.

    The warning starts with ``subject``, for a message that would get its subject from a handler.
    """
    if not reopening.on:
        raise InputError(message)
    warnings.warn(subject + message, InputWarning, stacklevel=2)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the '{extra}' extra. "
            f'Install it from the dopf checkout with: pip install ".[{extra}]"'
        ) from error


def listing(names: list[str] | tuple[str, ...], most: int = 8) -> str:
    """Join names for a message, shortening a long list."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
