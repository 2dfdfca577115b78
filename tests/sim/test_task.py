"""What a task refuses, and how its variants combine."""

import casadi
import jax
import numpy as np
import pytest

import dopf
from dopf.opf import problems
from dopf.opf.formulations.ac import AC
from dopf.opf.model import Model
from dopf.opf.nonlinear import NonlinearProgram
from dopf.opf.program import Inputs
from dopf.sim.compiled import compiled_reset
from tests import bed, feeder
from tests.sim.test_continuous import Constant


def level(load_p, load_q, p, q):
    return 0.9 + 0.1 * p


def lagged(task):
    return dopf.with_lag(task, step=1.0, lag=2.0, response=0.5, tolerance=1e-8)


def simulated(task):
    return dopf.with_simulator(task, level)


class Taxed(dopf.Task):
    tax: float = 0.0

    def score(self, dispatch, conditions, devices=None):
        outcome = super().score(dispatch, conditions, devices)
        return outcome.replace(cost=outcome.cost + self.tax)


def recast(kind, **fields):
    plain = feeder.task()
    return kind(plain.model, plain.devices, plain.ratings, **fields)


@pytest.mark.parametrize(("inner", "outer"), [(lagged, simulated), (simulated, lagged)])
def test_a_lag_a_simulator_and_a_subclass_all_hold_in_either_order(inner, outer):
    task = outer(inner(recast(Taxed, tax=7.0)))
    outcome = jax.jit(dopf.rollout)(task, Constant(), feeder.data()[np.arange(5)])
    t = np.arange(1, 6)
    p = 0.5 * (1 - (2 * np.exp(-t / 2) - 0.5 * np.exp(-t / 0.5)) / 1.5)
    np.testing.assert_allclose(outcome.flow.vm[:, 3], 0.9 + 0.1 * p, atol=1e-6)
    np.testing.assert_allclose(outcome.cost, 3 * p**2 + 7, atol=1e-5)
    assert type(inner(task)) is type(task) is type(outer(inner(recast(Taxed))))


def test_a_weighted_task_keeps_its_objective():
    task = lagged(simulated(dopf.WeightedTask.around(feeder.task(), voltage=3.0)))
    cost = jax.jit(task.score)(dopf.Dispatch(np.zeros(2), np.zeros(2)), feeder.data()[0]).cost
    assert cost == pytest.approx(3 * 5 * 0.1**2)
    assert isinstance(task, dopf.WeightedTask) and task.weights.voltage == 3.0
    assert task.has_lag and task.uses_simulator and not task.acts_ahead


class Inspected(NonlinearProgram):
    """Keeps the inequalities by name, and evaluates any expression at an answer."""

    def __init__(self, nominal):
        super().__init__(nominal)
        self.named = {}

    def at_most(self, name, expression):
        self.named[name] = expression
        super().at_most(name, expression)

    def value(self, expression, answer):
        x, p = ([own[0] for own in held.values()] for held in (self._variables, self._parameters))
        function = casadi.Function("value", [*x, casadi.veccat(*p)], [expression])
        return function(*answer.values.values(), self.numbers(None)[0]).full().ravel()


def test_residuals_and_terms_are_those_that_a_program_states():
    plain, now = feeder.task(), feeder.data()[30].replace(signals={"price": np.array([0.05])})
    rating = np.array([0.95, np.inf, 0.5, *7 * [np.inf]])
    network = plain.network.replace(branches=plain.network.branches.replace(rating=rating))
    task, program = (
        dopf.Task.of(network, plain.devices),
        Inspected(Inputs.nominal(now, plain.devices, 1)),
    )
    model = Model(network, task.devices, program, AC, problems.DISPATCH, np.ones(6, complex))
    answer = program.solve_nominal()
    dispatch = jax.tree.map(lambda x: x[0], model.dispatch(answer.values))
    outcome = jax.jit(dopf.Task.score)(task.quick(), dispatch, now)
    found = task.residuals(outcome)
    stated = {name: program.value(program.named[name], answer) for name in found}
    # The program states squares, and nothing for the source's node.
    np.testing.assert_allclose(
        found["v_min"].value[1:], 0.95 - np.sqrt(0.95**2 - stated["v_min"]), atol=1e-8
    )
    np.testing.assert_allclose(
        found["v_max"].value[1:], np.sqrt(1.05**2 + stated["v_max"]) - 1.05, atol=1e-8
    )
    np.testing.assert_allclose(found["rating"].value, np.sqrt(1 + stated["rating"]) - 1, atol=1e-8)
    assert found["rating"].value[0] == pytest.approx(0, abs=1e-6)
    assert found["rating"].elements == (
        f"{network.branches.names[0]} at 1",
        f"{network.branches.names[2]} at 3",
    )
    assert list(found["rating"].scale) == [0.95, 0.5]
    *own, energy = (program.value(casadi.SX(cost), answer)[0] for cost in program.costs)
    expected = {"energy": energy, "generation": sum(own), "degradation": 0}
    assert jax.device_get(task.terms(dispatch, now, outcome.flow)) == pytest.approx(expected)


def test_a_policy_that_acts_ahead_sees_the_step_before():
    class Follower(dopf.Policy):
        feedback = False

        def __call__(self, task, observation):
            return dopf.Dispatch(observation.conditions.load_p[..., [3, 5]], 0.0)

    task, rows = feeder.task().quick().replace(timing=dopf.StepAhead()), feeder.data()[np.arange(5)]
    share = np.array([1.0, 0.9, 0.2, 1.0, 0.7])[:, None] * np.ones(2)
    rows = rows.replace(availability=share)
    seen = np.vstack([task.network.load_p, rows.load_p[:-1]])[:, [3, 5]]
    delivered = jax.jit(dopf.rollout)(task, Follower(), rows).dispatch.p
    np.testing.assert_allclose(delivered, np.minimum(seen, 0.6 * share))
    paid = rows.replace(signals={"price": np.full((5, 1), 100.0)})
    delivered = jax.jit(dopf.rollout)(task, dopf.Uncontrolled(), paid).dispatch.p
    np.testing.assert_allclose(delivered, 0.6 * share)


def test_the_error_of_a_sensor_is_seen_but_not_scored():
    task, now = simulated(feeder.task()).replace(sensors=dopf.Sensors(0.02)), feeder.data()[0]
    state = task.reset(Constant())
    np.testing.assert_allclose(task.observe(state, now).vm, 0.92)
    np.testing.assert_allclose(task.score(state.output, now).flow.vm, 0.9)


def test_optimum_minimises_a_weighted_objective():
    task = dopf.WeightedTask.around(feeder.task(), energy=2, generation=2, degradation=2, voltage=0)
    assert task.objective.plain
    task, now = task.replace(weights=task.weights.replace(voltage=500.0)).quick(), feeder.data()[30]
    best = dopf.Optimum()(task, task.observe(task.reset(Constant()), now, False)).stacked
    nudges = 1e-3 * np.r_[np.zeros((1, 4)), np.eye(4), -np.eye(4)].reshape(9, 2, 2)
    around = jax.jit(dopf.Task.score)(task, dopf.Dispatch.of(best + nudges), now)
    assert not around.max_violation.any() and around.cost.argmin() == 0


def test_a_variant_refuses_a_task_whose_behaviour_it_would_drop():
    class OwnFlow(dopf.Task):
        lag: float = 1.0

        def flow(self, dispatch, conditions):
            raise NotImplementedError

        def advance(self, policy, state, conditions):
            raise NotImplementedError

    for variant, task, reason in [
        (lagged, bed.case().task, "ManagementTask, cannot have a lag"),
        (simulated, bed.case().task, "counts the losses, such as a ManagementTask"),
        (simulated, recast(OwnFlow), "own `flow`"),
        (lagged, recast(OwnFlow), "own `advance`"),
    ]:
        with pytest.raises(dopf.InputError, match=reason):
            variant(task)


def test_a_simulator_warns_that_it_does_not_see_ratings():
    network = feeder.task().network
    rated = network.replace(branches=network.branches.replace(rating=np.ones(10)))
    with pytest.warns(dopf.InputWarning, match="ignores the branch ratings"):
        simulated(dopf.Task.of(rated, feeder.task().devices))


def test_a_policy_on_the_host_starts_from_the_reset_of_a_subclass():
    class Host(dopf.Policy):
        traceable = False

    task = bed.case().task
    start = compiled_reset(task, Host(), ()).setpoint.p
    np.testing.assert_array_equal(start[: task.plants.size], task.plants.rating.p_max)


@pytest.mark.parametrize(
    ("node", "cause"),
    [
        ([3, -1], "gen3 is at node -1, but six has 6 nodes"),
        ([3, 6], "gen3 is at node 6"),
        ([3, 4.5], "must hold integers"),
        ([3], "2 names, but node has 1 entries"),
    ],
)
def test_a_device_must_be_at_a_node(node, cause):
    task = feeder.task()
    with pytest.raises(dopf.InputError, match=cause):
        dopf.Task.of(task.network, task.devices.replace(node=np.array(node)))


@pytest.mark.parametrize("variant", [lambda task: task, simulated])
@pytest.mark.parametrize("method", ["flow", "score"])
def test_arrays_of_the_wrong_shape_are_named(variant, method):
    call, now = getattr(variant(feeder.task()), method), feeder.data()[np.arange(4)]
    idle = dopf.Dispatch(np.zeros(2), np.zeros(2))
    for dispatch, conditions, cause in [
        (idle.replace(q=np.zeros(3)), now, r"q has shape \(3,\).* the 2 devices of six"),
        (idle.replace(p=np.zeros((5, 2))), now, "leading axes do not agree"),
        (idle, now.replace(load_q=np.zeros(5)), r"load_q has shape \(5,\).* the 6 nodes"),
        (idle, now.replace(availability=np.ones(6)), "availability has shape"),
        (np.zeros((2, 2)), now, "must be a Dispatch"),
        (idle, feeder.data(), "must be Conditions, not Dataset"),
    ]:
        with pytest.raises(dopf.InputError, match=cause):
            call(dispatch, conditions)
