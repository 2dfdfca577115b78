import types

import jax
import jax.numpy as jnp
import numpy as np

from dopf import ACLayer, Dispatch, Status
from dopf.layers.repair import Repair
from tests.sequential import day, task

#: At noon of the sunny day, full output breaks a limit and a fifth of it does not.
NOON = day(1)[2]
TARGETS = np.array([[0.2], [1.0], [np.nan]]) * np.array([0.0, 0.85, 0, 0, 0, 0])


class Quartering(ACLayer):
    """Stands in for the projection, which takes long to compile."""

    def project(self, target, conditions, state):
        return types.SimpleNamespace(dispatch=Dispatch(target.p / 4, target.q))


class Refusing(ACLayer):
    def project(self, *_, **__):
        raise AssertionError("nothing was to be projected")


def repair_by(kind):
    repair = Repair.of(task().network, task().devices, fallback=False)
    own = repair.layer
    return repair.replace(layer=kind(own.model, own.devices, own.smoothing, own.ratings))


def test_only_a_target_that_breaks_a_limit_is_projected():
    repair = repair_by(Quartering)
    found = repair(Dispatch(TARGETS, 0 * TARGETS), NOON)
    assert found.repaired.tolist() == [False, True, False]
    assert found.status.tolist() == [Status.FEASIBLE, Status.FEASIBLE, Status.FAILED]
    # The inverter keeps to its power factor of 0.98.
    np.testing.assert_allclose(found.dispatch.p[:, 1], 0.98**2 * np.array([0.17, 0.85 / 4, 0]))
    checked = repair.check(Dispatch(TARGETS, 0 * TARGETS), NOON)
    assert checked.status[1] == Status.INFEASIBLE and checked.violation[1] > 1e-3

    def output(p):
        return repair(Dispatch(p, jnp.zeros(6)), NOON).dispatch.p[1]

    slopes = jax.jit(jax.vmap(jax.grad(output)))(0.99 * TARGETS)
    np.testing.assert_allclose(slopes[:, 1], 0.98**2 * np.array([1, 0.25, 0]))


def test_the_host_traces_no_projection_that_it_does_not_need():
    repair = repair_by(Refusing)
    assert repair(Dispatch(TARGETS[0], 0 * TARGETS[0]), NOON).feasible
