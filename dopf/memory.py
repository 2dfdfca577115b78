"""Refusing a size that cannot fit in memory, before any time is spent on it."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

from dopf.errors import InputError

#: The bytes of one node's active and reactive load in one row.
LOADS = 16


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
    """The least of this machine's memory that a step of training on so many rows takes.

    It holds the loads of the whole batch and, unless others compute them, the flows too.
    """
    alone = jax.default_backend() == "cpu" and jax.process_count() == 1
    return int(rows) * nodes * (LOADS + 48 * alone)
