import errno
import os
import warnings

import jax
import numpy as np
import pytest
from flax import nnx

import dopf
from tests import feeder


@pytest.fixture
def stored(tmp_path):
    path = tmp_path / "policy.npz"
    dopf.save_policy(path, feeder.controller(shake=0.1), feeder.task())
    return path


def test_a_policy_loads_with_every_array_it_was_stored_with(stored):
    like = dopf.LocalFeedback(feeder.task(), feeder.data(seed=1), rngs=nnx.Rngs(5), hidden=(4,))
    loaded = dopf.load_policy(stored, like, feeder.task())
    jax.tree.map(
        np.testing.assert_array_equal, nnx.state(loaded), nnx.state(feeder.controller(shake=0.1))
    )
    assert not like.output.kernel[...].any()


def test_another_feeder_is_refused(stored):
    task = feeder.task()
    moved = task.replace(devices=task.devices.replace(node=np.array([2, 5])))
    with pytest.raises(
        dopf.InputError, match=r"whose devices \(4, 6\) are not those of six \(3, 6\)"
    ):
        dopf.load_policy(stored, feeder.controller(), moved)


def test_other_impedances_get_a_warning(stored):
    task = feeder.task()
    branches = task.network.branches
    longer = task.network.replace(branches=branches.replace(r=branches.r * [1, 1, 1.01, 1, 1]))
    with pytest.warns(dopf.InputWarning, match="same nodes but other lines, impedances or taps"):
        dopf.load_policy(stored, feeder.controller(), dopf.Task.of(longer, task.devices))
    heavier = task.network.replace(load_p=2 * task.network.load_p)
    with warnings.catch_warnings(action="error"):
        dopf.load_policy(stored, feeder.controller(), dopf.Task.of(heavier, task.devices))


def test_other_settings_are_refused(stored):
    wider = dopf.LocalFeedback(feeder.task(), feeder.data(), rngs=nnx.Rngs(0), hidden=(5,))
    with pytest.raises(dopf.InputError, match="other settings"):
        dopf.load_policy(stored, wider, feeder.task())
    with pytest.raises(dopf.InputError, match="another kind of policy"):
        dopf.load_policy(stored, dopf.Droop(), feeder.task())


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:200] + b"x" * 40 + b[240:]]
)
def test_a_damaged_file_is_named(stored, damage):
    stored.write_bytes(damage(stored.read_bytes()))
    with pytest.raises(dopf.InputError, match=r"policy.npz: the file is damaged"):
        dopf.load_policy(stored, feeder.controller(), feeder.task())


def test_pickled_objects_are_not_loaded(stored):
    np.savez(stored, weights=np.array([{}], object))
    with pytest.raises(dopf.InputError, match="allow_pickle=False"):
        dopf.load_policy(stored, feeder.controller(), feeder.task())


def test_a_full_disk_leaves_the_old_file(stored, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = stored.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(dopf.InputError, match="cannot be written: No space left"):
        dopf.save_policy(stored, feeder.controller(), feeder.task())
    assert stored.read_bytes() == before
    assert list(stored.parent.iterdir()) == [stored]
