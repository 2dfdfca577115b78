import os
from pathlib import Path

import pytest

from dopf.startup import compile_quickly

# The tests spend their time compiling, not running. All their processes share one cache.
compile_quickly()
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = os.environ["JAX_ENABLE_X64"] = "1"
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of acceptance data, which is not part of the project."""
    folder = os.environ.get("DOPF_REFERENCE_DATA")
    if not folder:
        pytest.skip("DOPF_REFERENCE_DATA is not set")
    return Path(folder)
