import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import dopf
from dopf.sim.process import DecisionProcess
from tests import bed

KEY = jax.random.key(3)
reset, step = jax.jit(DecisionProcess.reset), jax.jit(DecisionProcess.step)


@pytest.fixture(scope="module")
def process():
    return DecisionProcess(bed.case().task.quick())


@pytest.fixture(scope="module")
def windy(process):
    state, observation = reset(process, KEY)
    return state.replace(history=state.history.replace(wind=jnp.array([2.5]))), observation


def by_hand(history, limit, reactive, modulation, fees):
    """Equations (15) to (27) and (40), with SciPy for the power flow."""
    quarter = int(history.quarter)
    potential = 8 * np.clip((9 + 2 * history.wind[-1] - 2) / 10, 0, 1)
    solar = min(0.001 * (300 + 50 * history.sun[-1]), 0.5)
    load = np.array([2.0, 1.5]) * 4 * (100 + quarter / 2 + 20 * history.load[:, -1]) / 1000
    produced = min(potential, limit, 3 + (2 - abs(reactive)) / 0.3)
    power = (modulation - load) * (1 + 1j * np.array([0.3, 0.2]))
    power = np.r_[0, power + np.array([produced + 1j * reactive, solar * (1 + 0.1j)])] / bed.BASE

    def injected(x):
        v = np.r_[bed.SLACK, x[:3] + 1j * x[3:]]
        return v, v * np.conj(bed.admittance() @ v)

    def mismatch(x):
        return (injected(x)[1][1:] - power).view(float)

    v, s = injected(optimize.fsolve(mismatch, [1, 1, 1, 0, 0, 0], xtol=1e-12))
    excess = np.sum(np.maximum(abs(v) - bed.HIGH, 0) + np.maximum(bed.LOW - abs(v), 0))
    excess += sum(max(abs(y @ v[ends]).max() - most, 0) for ends, most, y in bed.two_ports())
    wasted = potential - produced + bed.BASE * s.sum().real
    return -wasted / 4 * bed.PRICES[quarter // 4] - fees - 1e4 * excess, abs(v), excess


def test_transitions_and_rewards_match_a_calculation_by_hand(process, windy):
    task, (state, observation) = process.task, windy
    # limit, Mvar, activations asked for; then the modulation, the fees and the counters to expect
    script = [
        (np.inf, 0.0, [1, 0], [-0.5, 0.0], 0.4, [2, 0]),
        (5.0, -0.5, [1, 1], [0.5, 0.2], 0.3, [1, 3]),
        (7.9, -1.7, [1, 1], [0.0, 0.1], 0.0, [0, 2]),
        (np.inf, 0.9, [0.6, 0], [-0.5, -0.3], 0.4, [2, 1]),
        (2.0, 9.0, [0, 0.4], [0.5, 0.0], 0.0, [1, 0]),
    ]
    excesses = []
    for k, (limit, reactive, asked, modulation, fees, left) in enumerate(script):
        action = task.action(observation, limit, reactive, np.array(asked, float))
        before = int(state.history.quarter)
        state, observation, reward, _ = step(process, jax.random.key(k), state, action)
        history = jax.device_get(state.history)
        expected, vm, excess = by_hand(history, limit, min(reactive, 2), np.array(modulation), fees)
        assert history.quarter == (before + 1) % 96
        assert float(reward) == pytest.approx(expected, abs=1e-3)
        np.testing.assert_allclose(observation.vm, vm, atol=1e-7)
        np.testing.assert_array_equal(observation.devices[1], left)
        excesses.append(excess)
    assert max(excesses) > 0.1 and min(excesses) == 0


def test_returns_are_differentiable_under_vmap_and_scan(process, windy):
    task = process.task

    def earned(setting, key):
        def one(carry, key):
            *carry, reward, _ = process.step(key, carry[0], task.action(carry[1], *setting))
            return tuple(carry), reward

        return task.discounted(jax.lax.scan(one, windy, jax.random.split(key, 3))[1])

    # The second point is held by the polygon, not by its limit.
    points = np.array([[6.5, 0.2], [7.9, -1.5]])
    shifts = 1e-4 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    both = jax.jit(jax.vmap(jax.value_and_grad(earned), (0, None)))
    values, slopes = jax.device_get(both((points[:, None] + shifts).reshape(-1, 2), KEY))
    values = values.reshape(2, 5)
    np.testing.assert_allclose(slopes[::5], (values[:, 1:3] - values[:, 3:]) / 2e-4, 1e-3, 1e-3)
    assert slopes[0, 0] < -100 and slopes[5, 0] == 0 and abs(slopes[5, 1]) > 1


def test_a_policy_sees_the_step_before_and_nothing_of_its_own():
    task, data = bed.case().task.quick(), bed.case().test
    now, state = data[3], task.reset(dopf.Uncontrolled())
    other = data[12].replace(signals=now.signals | {"curtailment_price": np.array([999.0])})
    seen, also = (jax.tree.leaves(task.observe(state, x, False)) for x in (now, other))
    assert all(np.array_equal(a, b) for a, b in zip(seen, also, strict=True))
    past = task.observe(state, now, False).conditions
    np.testing.assert_allclose(past.load_p, data[2].load_p)
    np.testing.assert_allclose(past.availability, data[2].availability)
    assert not np.allclose(past.load_p, now.load_p)


def test_a_relaxed_task_takes_fractions_up_to_what_is_idle():
    task, now = bed.case().task.relaxed(), bed.case().test[0]
    state, taken = task.reset(dopf.Uncontrolled()), []
    for share in 0.3, 1.0:
        action = task.action(task.observe(state, now, False), activation=share)
        state = task.apply(action, state.devices, now)
        taken.append(float(state.devices[1][0, 0]))
    assert taken == pytest.approx([0.3, 0.7])
    assert float(state.output.p[1]) == pytest.approx(0.3 * 0.5 - 0.7 * 0.5)


def test_conditions_without_a_history_are_refused():
    task = bed.case().task
    with pytest.raises(dopf.InputError, match=r"task\.sample"):
        task.history(dopf.Conditions.nominal(task.network, task.devices))
