"""What goes wrong around a run loses nothing."""

import errno
import os
import shutil

import jax
import numpy as np
import pytest
from flax import nnx

import dopf
from dopf.learn import archives
from dopf.runs.folder import RunFolder
from tests.runs import study

pytestmark = pytest.mark.usefixtures("no_report")


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_full_disk_is_named_and_the_run_goes_on_afterwards(config, whole, tmp_path, monkeypatch):
    sync = os.fsync

    def fill_up(descriptor):
        if (tmp_path / "training/local-feedback.npz").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(dopf.InputError, match="cannot be written: No space left"):
            dopf.run(config, out=tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    dopf.run(config, out=tmp_path, resume=True)
    assert study.scores(tmp_path) == study.scores(whole)


def test_a_damaged_checkpoint_is_named_and_left_alone(config, whole, tmp_path):
    run = shutil.copytree(whole, tmp_path / "run")
    for name in ("results.json", "policies/local-feedback.npz"):
        (run / name).unlink()
    checkpoint = run / "training/local-feedback.npz"
    checkpoint.write_bytes(checkpoint.read_bytes()[:-100])
    before = files(run)
    with pytest.raises(dopf.InputError, match=r"local-feedback.npz: the file is damaged.*move it"):
        dopf.run(config, out=run, resume=True)
    assert files(run) == before
    checkpoint.rename(tmp_path / "damaged.npz")
    dopf.run(config, out=run, resume=True)
    assert study.scores(run) == study.scores(whole)


def test_a_second_run_in_a_folder_that_is_in_use_is_refused(config, tmp_path):
    pytest.importorskip("fcntl")
    with RunFolder(tmp_path).claimed(), pytest.raises(dopf.InputError, match="another process"):
        dopf.run(config, out=tmp_path, resume=True)
    assert not files(tmp_path)


def test_a_diverging_run_stops_with_its_last_good_checkpoint(tmp_path):
    def loss(module, fixed, batch, progress):
        return (module.bias[...] ** 2).sum() * jax.numpy.where(progress > 0.5, np.nan, 1.0), {}

    path, module = (
        tmp_path / "descent.npz",
        nnx.Linear(1, 1, bias_init=nnx.initializers.ones, rngs=nnx.Rngs(0)),
    )
    with pytest.raises(dopf.NoSolutionError, match=r"step 12.*last good checkpoint is .*descent"):
        dopf.minimise(
            loss,
            module,
            None,
            lambda rng: np.zeros(1),
            steps=20,
            learning_rate=0.1,
            checkpoint=path,
        )
    arrays, about = archives.read_archive(path)
    assert about["history"][-1]["step"] == 11
    assert all(np.isfinite(array).all() for array in arrays.values())
    assert 0 < dopf.load_policy(path, module, None).bias[0] < 0.7


def test_a_runs_checkpoint_loads_as_its_policy(config, whole):
    case, stored = dopf.load_case(config), dopf.open_run(whole).load("local-feedback")[1]
    like = dopf.LocalFeedback(case.task, case.train, rngs=nnx.Rngs(7), hidden=(4,))
    loaded = dopf.load_policy(whole / "training/local-feedback.npz", like, case.task)
    jax.tree.map(np.testing.assert_array_equal, nnx.state(loaded), nnx.state(stored))


def test_a_stored_run_does_not_change_with_the_built_in_config(whole, tmp_path, monkeypatch):
    later = tmp_path / "local-feedback.toml"
    later.write_text('study = "local-feedback"\nvoltage.min = 0.99')
    monkeypatch.setattr("dopf.runs.config.builtin_configs", lambda: {later.stem: later})
    assert dopf.open_run(whole).load("none")[0].network.v_min.max() == 0.95
