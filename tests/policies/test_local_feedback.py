import jax
import numpy as np
import pytest
from flax import nnx

import dopf
from dopf.policies.economics import scales
from dopf.sim.task import State
from tests import feeder


@jax.jit
def step(task, policy, x, conditions):
    state = State(dopf.Dispatch.of(x), dopf.Dispatch.of(x), None, policy.gains())
    return task.advance(policy, state, conditions).setpoint.stacked


def test_a_device_sees_only_its_own_node():
    task, policy, now = feeder.task(), feeder.controller(shake=0.1), feeder.data()[30]

    @jax.jit
    def decide(vm, load_p, load_q, available, before):
        conditions = dopf.Conditions(load_p, load_q, available)
        seen = dopf.Observation(
            conditions, task.devices.limits(conditions), dopf.Dispatch.of(before), vm, None
        )
        return policy(task, seen).stacked

    given = [np.full(6, 0.95), now.load_p, now.load_q, np.ones(2), np.full((2, 2), 0.1)]
    own = [np.arange(6) == 3] * 3 + [np.arange(2) == 0] * 2
    elsewhere = decide(*(np.where(mask, x, 0.9 * x) for x, mask in zip(given, own, strict=True)))
    np.testing.assert_array_equal(elsewhere[:, 0], decide(*given)[:, 0])
    assert np.abs(elsewhere[:, 1] - decide(*given)[:, 1]).min() > 1e-3


@pytest.mark.parametrize("seed", range(6))
def test_the_loop_contracts_on_the_ac_flow_whatever_the_weights(seed):
    policy, rng = feeder.controller(seed, shake=0.3), np.random.default_rng(seed)
    policy.log_gain[...] += 0.2 * seed
    gains, conditions = policy.gains(), feeder.data()[rng.integers(240, size=200)]
    one, other = rng.uniform([[0], [-0.4]], [[0.6], [0.4]], (2, 200, 2, 2))
    other = one + (other - one) * rng.uniform(0, 1, (200, 1, 1)) ** 3
    after = [step(feeder.task(), policy, x, conditions) for x in (one, other)]
    before, after = (
        np.linalg.norm(gains.weight * (a - b), axis=(1, 2)) for a, b in ((one, other), after)
    )
    assert 0 < (after / before).max() <= gains.factor <= 0.9


def test_gains_that_would_be_unstable_are_scaled_down():
    policy = feeder.controller()
    policy.log_gain[...] += 1.0
    gains = policy.gains()
    assert gains.factor == pytest.approx(0.9)
    assert (gains.gain < 0.1 * np.exp(5) * policy.gain_unit).all()


def test_the_equilibrium_is_where_the_loop_comes_to_rest():
    task, policy = feeder.task(), feeder.controller(shake=0.05)
    conditions, x = feeder.data()[np.arange(200)], np.zeros((200, 2, 2))
    for _ in range(150):
        x = step(task, policy, x, conditions)
    rest, converged = jax.jit(lambda: policy.equilibrium(task, conditions))()
    assert converged.all()
    np.testing.assert_allclose(rest.stacked, x, atol=1e-7)


def test_equilibrium_gradients_match_finite_differences():
    task, conditions = feeder.task(), feeder.data()[np.array([10, 30, 90])]
    graph, params, rest = nnx.split(feeder.controller(shake=0.05), nnx.Param, ...)

    def loss(point):
        loaded = conditions.replace(load_q=point[1])
        return (nnx.merge(graph, point[0], rest).equilibrium(task, loaded)[0].stacked ** 2).sum()

    exact, numeric = feeder.directional(loss, (params, conditions.load_q), step=1e-5)
    assert exact == pytest.approx(numeric, rel=1e-5)


def test_only_linear_costs_get_a_regulariser():
    task = feeder.task()
    linear = task.devices.replace(cost_p=dopf.Cost.quadratic([0.0, 2.0], [3.0, 0.0]))
    sizes = scales(task.replace(devices=linear))
    np.testing.assert_allclose(sizes.curvature, [[3 / 0.6, 4], [2, 2]])
    np.testing.assert_allclose(sizes.regulariser, [[3 / 0.6, 0], [0, 0]], atol=1e-12)
