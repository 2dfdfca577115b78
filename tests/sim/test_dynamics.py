"""The description of many steps, against the simulator's single steps."""

import jax
import numpy as np
import pytest

import dopf
from tests import sequential


@jax.jit
def simulated(devices, conditions, asked):
    """Each step's state ahead of it, set-points, limits and cost; then the description."""

    def step(state, given):
        now, (p, q) = given
        limits = devices.limits(now, state)
        dispatch = dopf.Dispatch(*limits.project(p, q))
        cost = devices.cost(dispatch, now, state)
        return devices.transition(dispatch, now, state), (state, dispatch, limits, cost)

    states, *rest = jax.lax.scan(step, devices.initial_state(), (conditions, asked))[1]
    return *(jax.tree.map(lambda x: x[3:], rest)), devices.dynamics(
        conditions[3:], jax.tree.map(lambda x: x[3], states)
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_description_of_many_steps_is_what_the_simulator_does(seed):
    """From the middle of a day, with a vehicle plugged in, through the two days after it."""
    conditions, devices = sequential.data()[:], sequential.task().devices
    asked = np.random.default_rng(seed).normal(0, 0.5**seed, (18, 2, devices.size))
    dispatch, limits, cost, model = jax.device_get(simulated(devices, conditions, asked))
    p, q, wide = dispatch.p, dispatch.q, model.limits
    gain, energy = np.asarray(model.gain(p)), [model.energy]
    for step in range(len(p)):
        energy.append(model.kept[step] * energy[-1] + model.inflow[step] + gain[step])
    energy = np.array(energy[1:])
    np.testing.assert_allclose(model.cost(p, q, energy), cost, atol=1e-12)
    np.testing.assert_allclose(q[:, model.tied], (model.q_per_p * p)[:, model.tied], atol=1e-12)

    before = np.vstack([model.output, p[:-1]])
    low = np.maximum(wide.p_min, before - model.ramp_down)
    high = np.minimum(wide.p_max, before + model.ramp_up)
    for side, bound in (np.maximum, model.energy_max), (np.minimum, model.energy_min):
        edge = np.where(model.stores, model.power(bound - energy + gain), np.nan)
        low, high = (np.fmax(low, edge), high) if side is np.maximum else (low, np.fmin(high, edge))
    # Each episode starts afresh, so the description has no ramp across midnight.
    linked = np.isfinite(model.ramp_up) | ~model.ramping
    np.testing.assert_allclose(low[linked], limits.p_min[linked], atol=1e-12)
    np.testing.assert_allclose(high[linked], limits.p_max[linked], atol=1e-12)

    powers = np.stack([p, q])[:, None] ** np.arange(3)[:, None, None]
    quadratic = (model.parabolas() * powers).sum((0, 1))
    np.testing.assert_allclose(quadratic, model.cost(p, q, model.target), atol=1e-12)


def test_devices_without_a_description_are_named():
    with pytest.raises(dopf.InputError, match="a: Devices devices have no description"):
        dopf.Devices(("a",), np.array([1])).dynamics(sequential.day(0))
