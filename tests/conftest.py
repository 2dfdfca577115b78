import os
from pathlib import Path

import jax
import pytest

from dopf.startup import compile_quickly

# The tests spend their time compiling, not running.
compile_quickly()
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_enable_x64", True)


@pytest.fixture(scope="session")
def reference_data():
    """The folder of acceptance data, which is not part of the project."""
    folder = os.environ.get("DOPF_REFERENCE_DATA")
    if not folder:
        pytest.skip("DOPF_REFERENCE_DATA is not set")
    return Path(folder)
