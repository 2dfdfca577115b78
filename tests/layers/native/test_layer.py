"""The layer's surface: shapes, transformations, precision, and the remaining kinds of network."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dopf
from dopf.devices import Conditions, Dispatch, Inverters
from dopf.layers.native import ACLayer
from dopf.opf.ipopt import IpoptSolver
from dopf.opf.solution import Status
from tests import networks
from tests.layers.native import cases

NETWORK = cases.banded(networks.radial(size=6), 0.98, 1.03)
DEVICES = cases.inverters([3, 5], 3.0)
NOMINAL = Conditions.nominal(NETWORK, DEVICES)


class Stores(Inverters):
    """Cannot deliver more than the state."""

    def initial_state(self):
        return np.full(self.size, 2.0)

    def limits(self, conditions, state=None):
        return self.rating.replace(p_max=self.rating.p_max if state is None else state)


def test_three_phase_projections_agree_with_ipopt():
    case = cases.three_phase()
    target, conditions = case.draw(64)
    found = ACLayer.of(case.network, case.devices).project(target, conditions)
    good = np.asarray(found.feasible)
    assert cases.excess(case.network, case.devices, found.dispatch, conditions)[good].max() <= 1e-6
    asked = np.flatnonzero((found.status != Status.OPTIMAL) | (np.arange(64) < 8))
    given = jax.tree.map(lambda leaf: leaf[asked], (target, conditions))
    peer = IpoptSolver(case.network, case.devices).project(*given)
    np.testing.assert_array_equal(found.status[asked], peer.status)
    np.testing.assert_allclose(
        found.objective[asked][good[asked]], peer.objective[good[asked]], 1e-5
    )


@pytest.mark.slow
def test_gradients_hold_where_active_ratings_make_the_newton_system_stiff():
    case = cases.three_phase()
    layer, (target, conditions) = ACLayer.of(case.network, case.devices), case.draw(24)
    direction = np.random.default_rng(0).normal(size=target.p.shape)

    def moved(length):
        dispatch = layer.project(
            target.replace(p=target.p + length * direction), conditions
        ).dispatch
        return (dispatch.p**2 + dispatch.q).sum(-1)

    slope = jax.jit(lambda length: jax.jvp(moved, (length,), (1.0,)))
    differences = (slope(1e-4)[0] - slope(-1e-4)[0]) / 2e-4
    np.testing.assert_allclose(slope(0.0)[1], differences, rtol=0.02, atol=1e-3)


def test_infeasible_samples_do_not_jump_at_the_kinks_of_load_models():
    case = cases.three_phase()._replace(load=(1.3, 2.2))
    layer, (target, conditions) = ACLayer.of(case.network, case.devices), case.draw(64)
    found, moved = (
        layer.project(target, conditions.replace(load_p=level * conditions.load_p))
        for level in (1.0, 1 + 1e-5)
    )
    jump = np.abs(found.dispatch.q - moved.dispatch.q).max(1)[found.status == Status.INFEASIBLE]
    # A sample with two local minima may end in either.
    assert len(jump) > 20 and (jump > 1e-3).sum() <= 1


@pytest.mark.slow
def test_current_limits_in_float32():
    """In a process of its own, because JAX's caches mix up the two precisions."""
    code = """
import pickle, sys, jax
from dopf.layers.native import ACLayer
from tests.layers.native import cases
case = cases.current_limits()
found = ACLayer.of(case.network, case.devices).project(*case.draw(64))
pickle.dump((case, jax.device_get(found)), sys.stdout.buffer)
"""
    root, plain = Path(__file__).parents[3], os.environ | {"JAX_ENABLE_X64": "0"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=root, env=plain)
    case, found = pickle.loads(output)
    assert found.dispatch.p.dtype == np.float32
    case = jax.tree.map(np.float64, case)
    target, conditions = case.draw(64)
    dispatch = jax.tree.map(np.float64, found.dispatch)
    assert (
        cases.excess(case.network, case.devices, dispatch, conditions)[found.feasible].max() < 1e-4
    )
    peer = IpoptSolver(case.network, case.devices).project(target, conditions)
    np.testing.assert_array_equal(found.status, peer.status)
    np.testing.assert_allclose(
        found.objective[found.feasible], peer.objective[found.feasible], 1e-2
    )


@pytest.mark.slow
def test_gradient_of_a_vmapped_rollout_with_state_and_warm_starts():
    layer = ACLayer.of(
        NETWORK, Stores(**{name: getattr(DEVICES, name) for name in DEVICES.__match_args__})
    )

    def rollout(wish):
        def step(carry, _):
            stored, earlier = carry
            found = layer.project(Dispatch(wish, -wish), NOMINAL, state=stored, start=earlier)
            return (stored - 0.3 * found.dispatch.p, found.dispatch), found

        carry = jnp.array([2.0, 1.0]), Dispatch(wish, wish)
        return jax.lax.scan(step, carry, length=3)[1]

    @jax.jit
    @jax.value_and_grad
    def total(wishes):
        found = jax.vmap(rollout)(wishes)
        solved = (found.status == Status.OPTIMAL) & (found.steps > 0)
        return jnp.where(solved, found.dispatch.q.sum(-1) + found.dispatch.p[..., 1], jnp.nan).sum()

    wishes, direction = np.array([[1.0, 1.5], [0.7, 2.0]]), np.array([[1.0, -2.0], [0.5, 1.0]])
    difference = (total(wishes + 1e-6 * direction)[0] - total(wishes - 1e-6 * direction)[0]) / 2e-6
    assert np.vdot(total(wishes)[1], direction) == pytest.approx(float(difference), abs=1e-5)


@pytest.mark.slow
def test_without_devices_it_reports_the_flow():
    level = np.array([[0.2], [1.5]])
    conditions = Conditions(level * NETWORK.load_p, level * NETWORK.load_q, np.ones(0))
    found = ACLayer.of(NETWORK, cases.inverters(np.zeros(0, int), 1.0)).solve(conditions)
    flow = dopf.power_flow(NETWORK, load_p=conditions.load_p, load_q=conditions.load_q)
    assert list(found.status) == [Status.OPTIMAL, Status.INFEASIBLE]
    cost = NETWORK.generators.cost_p
    np.testing.assert_allclose(found.objective, cost(flow.source_p)[:, 0])
    assert found.violation[1] == pytest.approx(0.98 - flow.vm[1].min())
    marginal = cost.polynomial[0, 1] + 2 * cost.polynomial[0, 2] * flow.source_p[0, 0]
    assert found.price_p[0, 0] == pytest.approx(marginal)


@pytest.mark.parametrize("shape", [(0,), (2, 3)])
def test_leading_axes(shape):
    target = Dispatch(np.zeros((*shape, 2)), np.zeros(2))
    found = jax.eval_shape(ACLayer.of(NETWORK, DEVICES).project, target, NOMINAL)
    assert found.status.shape == shape and found.price_q.shape == (*shape, NETWORK.size)


@pytest.mark.slow
def test_second_derivatives_lower_for_cuda_without_a_callback():
    def distance(p):
        return ACLayer.of(NETWORK, DEVICES).project(Dispatch(p, p), NOMINAL).objective

    lowered = jax.jit(jax.hessian(distance)).trace(np.ones(2)).lower(lowering_platforms=("cuda",))
    assert "callback" not in lowered.as_text()


def test_importing_it_loads_no_host_solver():
    code = "import sys, dopf.layers.native; sys.exit(bool({'cvxpy', 'casadi'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_bad_input_is_named():
    layer = ACLayer.of(NETWORK, DEVICES)
    with pytest.raises(dopf.InputError, match="smoothing must be"):
        ACLayer.of(NETWORK, DEVICES, smoothing=-1.0)
    with pytest.raises(dopf.InputError, match="unit0 is at node 6"):
        ACLayer.of(NETWORK, cases.inverters([6], 1.0))
    with pytest.raises(dopf.InputError, match="target's p has shape"):
        layer.project(Dispatch(np.zeros(3), np.zeros(2)), NOMINAL)
    with pytest.raises(dopf.InputError, match="start has a dispatch of shape"):
        layer.solve(NOMINAL, start=Dispatch(np.zeros((4, 2)), np.zeros((4, 2))))
    with pytest.raises(dopf.InputError, match="start must be"):
        layer.solve(NOMINAL, start=np.zeros(2))
