import jax
import numpy as np
import pytest
from flax import nnx

import dopf
from tests import feeder
from tests.compiles import compilations


def sweep(load_p, load_q, p, q):
    """The six-bus feeder in plain NumPy."""
    parents, lines = (
        [0, 1, 2, 1, 4],
        [0.02 + 0.015j, 0.03 + 0.02j, 0.04 + 0.02j, 0.03 + 0.03j, 0.05 + 0.02j],
    )
    voltage = np.ones(p.shape, complex)
    for _ in range(25):
        current = np.conj((load_p - p + 1j * (load_q - q)) / voltage)
        for node in range(5, 0, -1):
            current[:, parents[node - 1]] += current[:, node]
        for node in range(1, 6):
            voltage[:, node] = voltage[:, parents[node - 1]] - lines[node - 1] * current[:, node]
    return np.where(load_p.sum(axis=1, keepdims=True) > 10, np.nan, np.abs(voltage))


def test_gradients_through_a_simulator_match_those_through_the_flow():
    graph, params, rest = nnx.split(feeder.controller(shake=0.05), nnx.Param, ...)
    conditions = feeder.data()[np.arange(20, 26).reshape(3, 2)]

    @jax.jit
    @jax.value_and_grad
    def loss(params, task):
        outcome = dopf.rollout(task, nnx.merge(graph, params, rest), conditions, settled=True)
        return outcome.cost.sum() + outcome.flow.vm.sum()

    own, boxed = (
        loss(params, feeder.task()),
        loss(params, dopf.with_simulator(feeder.task(), sweep)),
    )
    for exact, estimate in zip(jax.tree.leaves(own), jax.tree.leaves(boxed), strict=True):
        np.testing.assert_allclose(estimate, exact, rtol=1e-3, atol=1e-6)


def test_a_failed_query_spoils_only_its_own_sample():
    task = dopf.with_simulator(feeder.task(), sweep)
    conditions = feeder.data()[np.arange(2)]
    conditions = conditions.replace(load_p=conditions.load_p * [[1], [100]])

    def total(p):
        flow = task.flow(dopf.Dispatch(p, 0 * p), conditions)
        return flow.vm.sum(), flow.converged

    gradient, converged = jax.jit(jax.grad(total, has_aux=True))(np.zeros((2, 2)))
    assert converged.tolist() == [True, False]
    assert (gradient[0] > 0).all() and (gradient[1] == 0).all()


def test_a_query_starts_no_jax_computation_which_could_deadlock():
    task = dopf.with_simulator(feeder.task(), sweep)
    conditions, p = feeder.data()[np.arange(7)], np.zeros((7, 2))
    query = jax.jit(lambda p: task.flow(dopf.Dispatch(p, p), conditions).vm).lower(p).compile()
    with compilations() as compiled:
        vm = np.asarray(query(p))
    assert vm.min() > 0.8 and compiled == []


def test_a_simulator_is_tried_before_training():
    with pytest.raises(dopf.InputError, match=r"answers \(6,\) for one sample, not \(1, 6\)"):
        dopf.with_simulator(feeder.task(), lambda *powers: np.ones(6))
