import jax
import numpy as np
import pytest
from flax import nnx

import dopf
from tests import feeder


class Constant(dopf.Policy):
    def __call__(self, task, observation):
        return dopf.Dispatch(0.5, 0.0)


def test_two_lags_in_series_follow_their_closed_form():
    task = dopf.with_lag(feeder.task(), step=1.0, lag=2.0, response=0.5, tolerance=1e-8)
    p = jax.jit(dopf.rollout)(task, Constant(), feeder.data()[np.arange(5)]).dispatch.p
    t = np.arange(1, 6)
    expected = 0.5 * (1 - (2 * np.exp(-t / 2) - 0.5 * np.exp(-t / 0.5)) / 1.5)
    np.testing.assert_allclose(p[:, 0], expected, atol=1e-6)


def test_it_comes_to_rest_at_the_discrete_equilibrium():
    task, policy = feeder.task(), feeder.controller(shake=0.05)
    lagged = dopf.with_lag(task, step=10.0, lag=1.0, response=1.0, tolerance=1e-8)
    held = feeder.data()[np.full(6, 30)]
    end = jax.jit(dopf.rollout)(lagged, policy, held).dispatch.stacked[-1]
    rest = jax.jit(lambda: policy.equilibrium(task, held[0])[0].stacked)()
    assert np.abs(rest).max() > 0.01
    np.testing.assert_allclose(end, rest, atol=1e-6)


@pytest.mark.slow
def test_gradients_match_finite_differences():
    task = dopf.with_lag(feeder.task(), step=2.0, lag=1.0, tolerance=1e-8)
    graph, params, rest = nnx.split(feeder.controller(shake=0.05), nnx.Param, ...)

    def loss(point):
        policy, conditions = nnx.merge(graph, point[0], rest), feeder.data()[np.arange(28, 31)]
        return dopf.rollout(task.replace(lag=point[1]), policy, conditions).cost.sum()

    exact, numeric = feeder.directional(loss, (params, np.array(1.0)), step=1e-4)
    assert exact == pytest.approx(numeric, rel=1e-3)


def test_a_lag_must_be_positive():
    with pytest.raises(dopf.InputError, match="lag must be a positive number of seconds"):
        dopf.with_lag(feeder.task(), step=1.0, lag=0.0)
