"""What the benchmark scripts share: timing side by side, peak memory, and Markdown tables.

To compare on fewer cores, pin the whole script: ``taskset -c 0 python benchmarks/NAME.py``.
"""

import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import metadata
from typing import Any, NamedTuple

import jax

from dopf.startup import cores


class Timing(NamedTuple):
    """Seconds per call."""

    first: float  #: wall time of the first call, which compiles
    wall: float  #: median of the later calls
    cpu: float  #: the same in processor time, summed over threads

    @property
    def compile(self) -> float:
        return max(self.first - self.wall, 0.0)


def once(call: Callable[[], Any]) -> tuple[float, float]:
    """Wall and processor seconds of one call, waiting for JAX to finish."""
    wall, cpu = time.perf_counter(), time.process_time()
    jax.block_until_ready(call())
    return time.perf_counter() - wall, time.process_time() - cpu


def compare(calls: Mapping[str, Callable[[], Any]], rounds: int = 7) -> dict[str, Timing]:
    """Time the calls in turn, round after round, so that a busy moment slows them all alike."""
    first = {name: once(call)[0] for name, call in calls.items()}
    later = [{name: once(call) for name, call in calls.items()} for _ in range(rounds)]
    return {
        name: Timing(
            first[name],
            statistics.median(times[name][0] for times in later),
            statistics.median(times[name][1] for times in later),
        )
        for name in calls
    }


def peak_megabytes() -> float:
    """The most memory that this process has held so far."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def setting(*packages: str) -> str:
    """One line on the machine, and on the versions of JAX and of these packages."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    return (
        f"{platform.machine()}, {cores()} core(s), Python {platform.python_version()}, {versions}"
    )


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table. Floats get three significant digits."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)
