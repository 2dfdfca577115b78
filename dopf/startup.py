"""How the command sets JAX up: through the environment, which JAX reads if it is imported."""

import contextlib
import gc
import os
from importlib import metadata
from pathlib import Path


def configure_jax() -> None:
    """Float64, quick compilation, and a cache of what has been compiled."""
    os.environ["JAX_ENABLE_X64"] = "1"
    # With a single thread in XLA's pool, a host callback can wait for itself.
    if hasattr(os, "sched_getaffinity") and len(os.sched_getaffinity(0)) == 1:
        os.environ.setdefault("PJRT_NPROC", "2")
    compile_quickly()
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
        cache = Path(home) / "dopf"
        with contextlib.suppress(OSError):
            cache.mkdir(parents=True, exist_ok=True)
        if os.access(cache, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


def compile_quickly() -> None:
    """Tune the whole process for tracing and compiling, which is most of a short run."""
    # Tracing makes millions of objects, which the collector would walk over again and again.
    gc.set_threshold(20_000)
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # XLA's older CPU code generator takes half the time.
    set_xla_flag("xla_cpu_use_fusion_emitters", "false")


def set_xla_flag(name: str, value: str) -> None:
    """XLA aborts on a flag that it does not know, so this is only for the release that has it."""
    given = os.environ.get("XLA_FLAGS", "")
    if metadata.version("jaxlib").startswith("0.10.") and name not in given:
        os.environ["XLA_FLAGS"] = f"{given} --{name}={value}".strip()
