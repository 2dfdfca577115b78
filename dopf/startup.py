"""How the command sets JAX up: through the environment, which JAX reads if it is imported."""

import contextlib
import gc
import os
import re
from importlib import metadata
from pathlib import Path

from dopf.errors import InputError

_NEW_GENERATOR = "xla_cpu_use_fusion_emitters"


def configure_jax() -> None:
    """Float64, quick compilation, and a cache of what has been compiled."""
    os.environ["JAX_ENABLE_X64"] = "1"
    spare_a_thread(cpu_devices=1)
    compile_quickly()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        cache = Path(home) / "dopf"
        with contextlib.suppress(OSError):
            cache.mkdir(parents=True, exist_ok=True)
        if os.access(cache, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def has_spare_thread(cpu_devices: int) -> bool:
    """Whether XLA's pool has a thread left while every CPU device runs a program.

    A host callback needs one to copy its larger arguments, and otherwise waits for ever.
    """
    given = os.environ.get("PJRT_NPROC") or os.environ.get("NPROC", "")
    return (int(given) if given.isdecimal() else cores()) > cpu_devices


def spare_a_thread(cpu_devices: int) -> None:
    """Enlarge XLA's pool if need be. It is made at JAX's first computation."""
    if not has_spare_thread(cpu_devices):
        os.environ["PJRT_NPROC"] = str(cpu_devices + 1)


def compile_quickly() -> None:
    """Tune the whole process for tracing and compiling, which is most of a short run."""
    # Tracing makes millions of objects, which the collector would walk over again and again.
    gc.set_threshold(20_000)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # XLA's older CPU code generator takes half the time.
    if not _fusion_is_off():
        set_xla_flag(_NEW_GENERATOR, "false")


def _fusion_is_off() -> bool:
    passes = re.findall(r"xla_disable_hlo_passes=(\S*)", os.environ.get("XLA_FLAGS", ""))
    return any("fusion" in names.split(",") for names in passes)


def check_xla_flags() -> None:
    """Without fusion, XLA 0.10's older code generator gets even ``(2 * x).T.ravel()`` wrong."""
    older = f"{_NEW_GENERATOR}=false" in os.environ.get("XLA_FLAGS", "")
    if older and _fusion_is_off() and metadata.version("jaxlib").startswith("0.10."):
        raise InputError(
            f"XLA_FLAGS has both --xla_disable_hlo_passes=fusion and --{_NEW_GENERATOR}=false. "
            "With the two, XLA 0.10 drops transposes and every result may be wrong; remove either"
        )


def set_xla_flag(name: str, value: str) -> None:
    """XLA aborts on a flag that it does not know, so this is only for the release that has it."""
    given = os.environ.get("XLA_FLAGS", "")
    if metadata.version("jaxlib").startswith("0.10.") and name not in given:
        os.environ["XLA_FLAGS"] = f"{given} --{name}={value}".strip()
