"""The neural policies that see prices, the time and the devices' state."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import dopf
from dopf.learn.archives import read_archive, save_tree
from dopf.policies.neural import within
from tests import feeder, sequential


def shaken(policy):
    rng, params = np.random.default_rng(0), nnx.state(policy, nnx.Param)
    nnx.update(policy, jax.tree.map(lambda x: x + 0.1 * rng.normal(size=x.shape), params))
    return policy


@functools.cache
def untrained():
    return dopf.Recurrent(sequential.task(), sequential.data(), rngs=nnx.Rngs(0), hidden=4)


def test_it_starts_as_no_control():
    task, data = sequential.task(), sequential.data()
    none, first = (dopf.evaluate(task, x, data) for x in (dopf.Uncontrolled(), untrained()))
    np.testing.assert_allclose(first.dispatch.stacked, none.dispatch.stacked, atol=1e-12)


def test_it_learns_through_the_simulator_on_data_that_is_not_in_days():
    task, data = feeder.task(), feeder.data()
    policy = dopf.Recurrent(task, data, rngs=nnx.Rngs(0), hidden=4)
    trained = dopf.train(task, policy, data, constraint=dopf.Penalty(), steps=100).policy
    before, after = (dopf.evaluate(task, x, feeder.data(1)).violation for x in (policy, trained))
    assert after.mean() < 0.1 * before.mean()


def test_it_remembers_the_past_and_does_not_see_the_future():
    task, data, policy = sequential.task(), sequential.data(), shaken(nnx.clone(untrained()))
    spiked = data.signals["price"] + 50.0 * (np.arange(len(data)) == 2)[:, None]
    one, other = (
        dopf.evaluate(task, policy, x).dispatch.q for x in (data, data.with_screened(price=spiked))
    )
    np.testing.assert_array_equal(one[:2], other[:2])
    assert np.abs(one - other)[3, 2] > 1e-9


def test_a_clipped_output_gets_only_the_gradient_that_leads_back():
    x = jnp.array([-2.0, 0.5, 2.0])
    for sign, expected in (1, [0, 1, 1]), (-1, [-1, -1, 0]):
        slope = jax.grad(lambda x, sign=sign: sign * within(x, 0.0, 1.0).sum())(x)
        np.testing.assert_array_equal(slope, expected)


def test_a_proxy_sees_the_price_unless_its_archive_has_no_weights_for_it(tmp_path):
    task, now, path = sequential.task(), sequential.day(0)[1], tmp_path / "proxy.npz"
    proxy = shaken(dopf.Proxy(task, sequential.data(), rngs=nnx.Rngs(0), hidden=(3,)))

    @jax.jit
    def decide(policy, signals):
        conditions = now.replace(signals=signals)
        seen = dopf.Observation(conditions, task.devices.limits(conditions), None, None, None)
        return policy(task, seen).p

    dear = now.signals | {"price": np.array([90.0])}
    assert np.abs(decide(proxy, dear) - decide(proxy, now.signals)).max() > 1e-5
    dopf.save_policy(path, proxy, task)
    arrays, about = read_archive(path)
    save_tree(path, {name: x for name, x in arrays.items() if "context" not in name}, about)
    earlier = dopf.load_policy(path, proxy, task)
    np.testing.assert_array_equal(decide(earlier, dear), decide(earlier, now.signals))
    with pytest.warns(dopf.InputWarning, match="lack the signals price"):
        decide(proxy, {name: x for name, x in dear.items() if name != "price"})
