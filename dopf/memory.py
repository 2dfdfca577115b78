"""Refusing a size that cannot fit in memory, before any time is spent on it."""

import contextlib
import functools
import math
import os
from pathlib import Path

from dopf.errors import InputError


@functools.cache
def installed() -> float:
    """The bytes of this machine's memory, or of its container's. Infinite where that is unknown."""
    found = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        found.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(size for size in found if size > 0)


def check_fits(what: str, size: float) -> None:
    """``size`` is a lower bound in bytes, so that nothing is refused that could have run."""
    if size > installed():
        raise InputError(
            f"{what} needs at least {size / 1e9:,.0f} GB of memory, and this machine has "
            f"{installed() / 1e9:,.0f} GB"
        )


def batch_bytes(rows: int, nodes: int) -> int:
    """The least that a batch takes: its active and reactive loads, as drawn and on the device."""
    return 8 * 3 * int(rows) * nodes
