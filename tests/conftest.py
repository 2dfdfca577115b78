import gc
import os
from pathlib import Path

import pytest

from dopf.startup import compile_quickly, set_xla_flag

# The tests spend their time compiling, not running. All their processes share one cache.
compile_quickly()
set_xla_flag("xla_cpu_parallel_codegen_split_count", "1")
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = os.environ["JAX_ENABLE_X64"] = "1"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
# Each core has a worker, so threads that wait by spinning take time from the other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["JAX_CPU_ENABLE_ASYNC_DISPATCH"] = "0"
# For the workers and the processes that they start: glibc keeps its memory, in large pages.
os.environ.setdefault(
    "GLIBC_TUNABLES",
    "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=268435456:glibc.malloc.tcache_count=2000",
)

#: These start first, so that the workers end together.
LONGEST = (
    "tests/methods/test_matrix.py",
    "matrix-on-ieee13",
    "tests/runs",
    "tests/layers/native",
    "tests/methods/test_dual_gnn.py",
    "tests/layers/admm",
    "tests/sim",
    "tests/layers/convex",
    "tests/flow",
    "tests/io/matpower",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One worker takes each of the longest, and each other file, so it traces their code once."""

    def group(item):
        file = item.nodeid.partition("::")[0]
        if file == LONGEST[0] and "ieee13" in item.name:
            return LONGEST[1]  # The matrix's cases share no program, so both workers take some.
        return next(filter(file.startswith, LONGEST), file)

    items.sort(key=lambda item: (*LONGEST, group(item)).index(group(item)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group(item)))


@pytest.fixture(scope="session")
def reference_data():
    """The folder of acceptance data, which is not part of the project."""
    folder = os.environ.get("DOPF_REFERENCE_DATA")
    if not folder:
        pytest.skip("DOPF_REFERENCE_DATA is not set")
    return Path(folder)


@pytest.fixture(autouse=True)
def spare_the_collector():
    """JAX's caches grow to millions of objects, which each full collection would visit."""
    yield
    gc.freeze()
