import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from dopf.devices import Conditions, Devices, Dispatch, operate
from dopf.errors import InputError
from dopf.flow import FlowModel, worst_excess
from dopf.grid import Cost, Limits
from dopf.layers.convex import ConvexLayer
from dopf.opf.ipopt import IpoptSolver
from dopf.opf.solution import Status
from dopf.opf.units import add_limits, device_constraints, device_cost
from tests.opf import cases

NETWORK, DEVICES = cases.sagging_feeder()
CONDITIONS, TARGET = cases.samples(NETWORK, DEVICES)
#: So much sun that the upper voltage limit binds, where the relaxation invents losses.
NOON = CONDITIONS.replace(load_p=0.1 * CONDITIONS.load_p, load_q=0.1 * CONDITIONS.load_q)
FULL = Dispatch(1.6 + TARGET.p, TARGET.q)


def with_gradient(solve):
    """The solution, and per sample the gradient of a weighted sum of its set-points."""

    def score(inputs):
        solution = solve(*inputs)
        each = solution.dispatch.p @ np.array([1.0, -2.0, 3.0]) + solution.dispatch.q.sum(-1)
        return each.sum(), (each, solution)

    return jax.jit(jax.grad(score, has_aux=True))


def assert_matches_differences(run, inputs, step=1e-5):
    random = np.random.default_rng(1)
    direction = jax.tree.map(lambda x: random.normal(size=x.shape) * x, inputs)
    up, down = (
        run(jax.tree.map(lambda x, d, h=h: x + h * d, inputs, direction))[1][0]
        for h in (step, -step)
    )
    pairs = zip(jax.tree.leaves(run(inputs)[0]), jax.tree.leaves(direction), strict=True)
    slope = sum((np.asarray(gradient) * d).sum(-1) for gradient, d in pairs)
    assert np.abs(slope).max() > 0.1
    np.testing.assert_allclose(slope, (up - down) / (2 * step), rtol=1e-4)


@pytest.fixture(scope="module")
def bare():
    return ConvexLayer(NETWORK, DEVICES, repair=False)


@pytest.fixture(scope="module")
def projection(bare):
    return with_gradient(bare.project)


def test_the_optimum_and_its_prices_are_ipopts(bare):
    run = with_gradient(bare.solve)
    solution, exact = run((CONDITIONS,))[1][1], IpoptSolver(NETWORK, DEVICES).solve(CONDITIONS)
    assert (solution.status == Status.OPTIMAL).all() and (solution.residual < 1e-8).all()
    assert (solution.duals["v_min"].max(-1) > 1).all()
    np.testing.assert_allclose(solution.objective, exact.objective, rtol=1e-8)
    np.testing.assert_allclose(solution.dispatch.p, exact.dispatch.p, atol=1e-6)
    np.testing.assert_allclose(solution.price_p, exact.price_p, rtol=1e-6)
    np.testing.assert_allclose(solution.price_q, exact.price_q, atol=1e-5)
    assert_matches_differences(run, (CONDITIONS,))


def test_a_projections_gradient(projection):
    assert_matches_differences(projection, (TARGET, CONDITIONS))


def test_a_slack_relaxation_is_not_marked_feasible(projection):
    solution = projection((FULL, NOON))[1][1]
    assert solution.solved.all() and not solution.feasible.any()
    assert (solution.model_vm <= NETWORK.v_max + 1e-8).all()
    assert (solution.violation > 1e-3).all() and (solution.relaxation_gap > 1e-2).all()


def test_bad_samples_leave_the_others_alone(projection):
    scale = np.array([1.0, np.nan, 4.0, 1.0])[:, None]
    gradient, (_, clean) = projection((TARGET, CONDITIONS))
    spoilt, (_, solution) = projection(
        (TARGET, CONDITIONS.replace(load_p=scale * CONDITIONS.load_p))
    )
    assert solution.status.tolist() == [Status.OPTIMAL, Status.FAILED, Status.INFEASIBLE, 0]
    assert solution.solved.tolist() == [True, False, False, True]
    pairs = jax.tree.leaves((gradient, clean)), jax.tree.leaves((spoilt, solution))
    for before, after in zip(*pairs, strict=True):
        np.testing.assert_array_equal(before[::3], after[::3])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(spoilt))


def test_a_repair_holds_on_the_ac_flow_and_carries_gradients():
    def floor(model):
        model.constrain(cp.min(model.p, axis=1) >= model.parameter("floor")[:, 0], "floor")

    layer = ConvexLayer(NETWORK, DEVICES, extra=floor)
    run = with_gradient(lambda t, c, least: layer.project(t, c, parameters={"floor": least}))
    inputs = FULL, NOON, np.zeros((4, 1))
    solution = run(inputs)[1][1]
    assert solution.repaired.all() and (solution.status == Status.FEASIBLE).all()
    flow = operate(FlowModel.of(NETWORK), DEVICES, solution.dispatch, NOON)
    assert (worst_excess(NETWORK, flow) <= 1e-6).all()
    assert_matches_differences(run, inputs)
    # The AC layer does not know the floor, and curtails below it.
    floored = run((FULL, NOON, np.full((4, 1), 1.59)))[1][1]
    assert (floored.violation <= 1e-6).all() and (floored.dispatch.p.min(-1) < 1.58).all()
    assert (floored.status == Status.INFEASIBLE).all()


def test_inside_a_module_under_scan_and_vmap(bare, projection):
    class Policy(nnx.Module):
        def __init__(self):
            self.layer, self.gain = bare, nnx.Param(jnp.ones(()))

        def __call__(self, target, conditions):
            target = target.replace(p=self.gain[...] * target.p)
            dispatch = self.layer.project(target, conditions).dispatch
            return dispatch.p @ np.array([1.0, -2.0, 3.0]) + dispatch.q.sum()

    def loss(policy):
        steps = jax.tree.map(lambda x: x.reshape(2, 2, -1), (TARGET, CONDITIONS))
        return jax.lax.scan(
            lambda total, x: (total + jax.vmap(policy)(*x).sum(), None), 0.0, steps
        )[0]

    slope = nnx.jit(nnx.grad(loss))(Policy()).gain[...]
    assert slope == pytest.approx((projection((TARGET, CONDITIONS))[0][0].p * TARGET.p).sum())


def test_free_and_fixed_devices_at_a_thousand_times_the_cost():
    def dear(cost):
        return jax.tree.map(lambda leaf: 1e3 * leaf, cost)

    edge = np.array([np.inf, 0.0, 1.0])
    box = Limits(np.array([-np.inf, 0.4, 0.0]), np.array([np.inf, 0.4, 2.0]), -edge, edge)
    devices = DEVICES.replace(rating=box, cost_p=dear(DEVICES.cost_p), cost_q=dear(DEVICES.cost_q))
    units = NETWORK.generators
    network = NETWORK.replace(generators=units.replace(cost_p=dear(units.cost_p)))
    run = with_gradient(ConvexLayer(network, devices, repair=False).solve)
    solution, exact = run((CONDITIONS,))[1][1], IpoptSolver(network, devices).solve(CONDITIONS)
    assert (solution.status == Status.OPTIMAL).all()
    np.testing.assert_allclose(solution.objective, exact.objective, rtol=1e-8)
    assert_matches_differences(run, (CONDITIONS,))


def test_no_devices():
    network, devices = cases.limited(NETWORK, 0.9), cases.inverters(NETWORK, nodes=())
    solution = ConvexLayer(network, devices, repair=False).solve(
        Conditions.nominal(network, devices)
    )
    assert solution.status == Status.OPTIMAL and solution.dispatch.p.shape == (0,)
    assert solution.objective == pytest.approx(20 * FlowModel.of(network)().source_p[0])


class Store(Devices):
    """One MW either way, and one MWh."""

    def initial_state(self):
        return np.zeros(1)

    def limits(self, conditions, state=None):
        return Limits(
            jnp.maximum(state - 1, -1.0), jnp.minimum(state, 1.0), np.zeros(1), np.zeros(1)
        )

    def cost(self, dispatch, conditions, state=None):
        return dispatch.p**2

    def transition(self, dispatch, conditions, state):
        return state - dispatch.p


@device_constraints.register
def _(devices: Store, model):
    add_limits(model, lambda _: Limits(-1.0, 1.0, 0.0, 0.0))
    energy = model.program.parameter("charge", 1, lambda x: x.state) - cp.cumsum(model.p, axis=0)
    model.constrain(energy >= 0)
    model.constrain(energy <= 1)


@device_cost.register
def _(devices: Store, model):
    model.add_cost(cp.square(model.p))
    return [model.unit**2]


def test_a_new_kind_of_device_over_several_periods():
    def tariff(model):
        model.add_cost(cp.multiply(model.parameter("tariff"), model.grid.source_p))

    units = NETWORK.generators.replace(cost_p=Cost.quadratic(np.zeros(1)))
    network, store = cases.limited(NETWORK).replace(generators=units), Store(("s",), np.array([5]))
    layer = ConvexLayer(network, store, "dc", periods=3, extra=tariff, repair=False)
    solution = layer.solve(
        Conditions.nominal(network, store),
        state=np.array([[0.0], [0.5]]),
        parameters={"tariff": np.array([[1.0], [1.4], [9.0]])},
    )
    # It fills up at the two low prices, at equal marginal cost, and empties at the high one.
    expected = [[-0.6, -0.4, 1.0], [-0.35, -0.15, 1.0]]
    np.testing.assert_allclose(solution.dispatch.p[..., 0], expected, atol=1e-7)
    np.testing.assert_allclose(solution.price_p[0, :, 5], [1.0, 1.4, 9.0], atol=1e-7)
    assert (solution.status == Status.FEASIBLE).all()
    with pytest.raises(InputError, match=r"parameters are \['tariff'\]"):
        layer.solve(Conditions.nominal(network, store))
    with pytest.raises(InputError, match="end in the 3 periods"):
        layer.solve(cases.samples(network, store)[0], parameters={"tariff": 1.0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "ac"}, "unknown convex model"),
        ({"periods": 0}, "positive whole number"),
        ({"extra": lambda m: m.constrain(cp.norm(m.p[0]) >= 1)}, "must be convex"),
        ({"extra": lambda m: m.constrain(m.p <= cp.Parameter(name="cap"))}, "parameter cap"),
        ({"extra": lambda m: m.constrain([m.p <= 1])}, "one CVXPY constraint"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        ConvexLayer(NETWORK, DEVICES, repair=False, **options).solve(CONDITIONS)


def test_float32_is_refused():
    with jax.enable_x64(False), pytest.raises(InputError, match="needs float64"):
        ConvexLayer(NETWORK, DEVICES)
