"""A six-bus feeder whose far ends sag under load, with two generators to lift them."""

import functools
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from flax import nnx

import dopf

CASE = """function mpc = six
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [
 1 3 0    0    0 0 1 1 0 11 1 1.05 0.95;
 2 1 0.2  0.1  0 0 1 1 0 11 1 1.05 0.95;
 3 1 0.2  0.1  0 0 1 1 0 11 1 1.05 0.95;
 4 1 0.3  0.15 0 0 1 1 0 11 1 1.05 0.95;
 5 1 0.1  0.05 0 0 1 1 0 11 1 1.05 0.95;
 6 1 0.3  0.1  0 0 1 1 0 11 1 1.05 0.95;
];
mpc.gen = [
 1 0 0 10  -10  1 1 1 10  -10;
 4 0 0 0.4 -0.4 1 1 1 0.6 0;
 6 0 0 0.4 -0.4 1 1 1 0.6 0;
];
mpc.branch = [
 1 2 0.02 0.015 0 0 0 0 0 0 1 -360 360;
 2 3 0.03 0.02  0 0 0 0 0 0 1 -360 360;
 3 4 0.04 0.02  0 0 0 0 0 0 1 -360 360;
 2 5 0.03 0.03  0 0 0 0 0 0 1 -360 360;
 5 6 0.05 0.02  0 0 0 0 0 0 1 -360 360;
];
mpc.gencost = [
 2 0 0 3 0 0 0;
 2 0 0 3 1 0 0;
 2 0 0 3 2 0 0;
 2 0 0 3 0 0 0;
 2 0 0 3 1 0 0;
 2 0 0 3 1 0 0;
];
"""


def frame(rows=240, seed=0, start="2024-01-01"):
    """Loads that swing slowly about the feeder's own, with a little noise."""
    rng = np.random.default_rng(seed)
    level = 1 + 0.35 * np.sin(np.arange(rows) * 2 * np.pi / 120 + seed)
    own = {"p_4": 0.3, "q_4": 0.15, "p_6": 0.3, "q_6": 0.1}
    columns = {name: load * (level + 0.005 * rng.normal(size=rows)) for name, load in own.items()}
    return pd.DataFrame(columns, pd.date_range(start, periods=rows, freq="10s", name="time"))


@functools.cache
def task():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "six.m"
        path.write_text(CASE)
        return dopf.Task.of(dopf.read_network(path))


@functools.cache
def data(seed=0):
    return dopf.Dataset.of(task(), frame(seed=seed))


def controller(seed=0, shake=0.0):
    """An untrained controller; ``shake`` adds noise of that size to every weight."""
    policy = dopf.LocalFeedback(task(), data(), rngs=nnx.Rngs(seed), hidden=(4,))
    rng = np.random.default_rng(seed)
    params = nnx.state(policy, nnx.Param)
    noisy = jax.tree.map(lambda x: np.asarray(x) + shake * rng.normal(size=x.shape), params)
    nnx.update(policy, jax.device_put(noisy))
    return policy


def directional(function, point, seed=0, step=1e-6):
    """The derivative of a scalar function along a random direction: by reverse mode, and by
    central differences.
    """
    rng = np.random.default_rng(seed)
    direction = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), point)
    both = jax.jit(jax.value_and_grad(function))
    above, below = (
        both(jax.tree.map(lambda x, d, h=h: np.asarray(x) + h * d, point, direction))[0]
        for h in (step, -step)
    )
    gradient = jax.device_get(both(jax.tree.map(np.asarray, point))[1])
    exact = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
    return float(exact), float(above - below) / (2 * step)
