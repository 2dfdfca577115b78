"""What an earlier release stored still opens.

The run of `local-feedback` is whole. The others lack their reports, dispatch files and caches.
"""

import shutil
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from flax import nnx

import dopf
from dopf.learn.archives import named_leaves, read_archive
from dopf.runs.upgrade import IMPLIED as STUDIES

FORMAT_1 = Path(__file__).parents[1] / "stored" / "format-1"
SLOW = ("dual-gnn", "safe-proxy", "consensus")


@pytest.mark.filterwarnings("error:.*other lines")
@pytest.mark.parametrize("name", STUDIES)
def test_a_run_opens_with_every_policy_that_it_stored(name):
    run = dopf.open_run(FORMAT_1 / name)
    assert run.results["config"]["study"] == name
    assert all(policy in str(run) for policy in run.results["policies"])
    files = sorted(run.folder.glob("policies/*.npz"))
    assert files
    for path in files:
        policy, _, seed = path.stem.partition(".")
        loaded = run.load(policy, seed=int(seed or 0))[1]
        arrays = named_leaves(nnx.to_pure_dict(nnx.state(loaded)))
        np.testing.assert_equal(
            {k: np.asarray(x) for k, x in arrays.items()}, read_archive(path)[0]
        )


@pytest.mark.parametrize(("name", "policy"), [2 * ["local-feedback"], ["safe-proxy", "projected"]])
def test_a_checkpoint_gives_the_policy_that_came_of_it(name, policy):
    task, stored = dopf.open_run(FORMAT_1 / name).load(policy)
    like = nnx.clone(stored)
    nnx.update(like, jax.tree.map(np.zeros_like, nnx.state(like, nnx.Param)))
    loaded = dopf.load_policy(FORMAT_1 / name / "training" / f"{policy}.npz", like, task)
    jax.tree.map(np.testing.assert_array_equal, nnx.state(loaded), nnx.state(stored))


def results_of(tree, path=()):
    """Every metric by its path, but for the times."""
    if not isinstance(tree, dict | list):
        return {"/".join(path): tree}
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    parts = [results_of(value, (*path, str(key))) for key, value in items]
    return {key: value for part in parts for key, value in part.items() if not key.endswith("_ms")}


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if name in SLOW else name for name in STUDIES],
)
def test_a_run_gives_its_results_again(name, tmp_path, no_report):
    stored = results_of(dopf.open_run(FORMAT_1 / name).results["policies"])
    again = results_of(dopf.evaluate_run(FORMAT_1 / name, out=tmp_path).results["policies"])
    assert len(stored) >= 15
    for key, value in stored.items():
        # An evaluation measures the contraction anew, and without the training data.
        anew = key.endswith(("contraction", "tracking_bound"))
        if value is None:
            assert again[key] is None, key
        else:
            assert again[key] == pytest.approx(value, rel=5e-3 if anew else 1e-6, abs=1e-7), key


@pytest.mark.parametrize("name", STUDIES)
def test_a_run_is_taken_up_with_the_config_and_the_data_that_it_had(name, tmp_path):
    copy = shutil.copytree(FORMAT_1 / name, tmp_path / "run")
    # The last digits of a test bed's sampled runs depend on the compiler's options.
    changed = "content of (network|devices)" if name == "anm" else "has changed"
    with warnings.catch_warnings():
        warnings.filterwarnings("error", f".*({changed}|was begun by|none of the methods)")
        resumed = dopf.run(copy / "config.toml", out=copy, resume=True)
    assert resumed.results == dopf.open_run(FORMAT_1 / name).results
