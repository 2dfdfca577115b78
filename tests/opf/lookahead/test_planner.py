import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest

import dopf
from dopf import Status
from dopf.opf.lookahead import Planner, solvers
from dopf.opf.lookahead.linear import CURRENT_SIDES, VOLTAGE_SIDES
from dopf.uncertainty.tree import ScenarioTree
from tests import bed

PRICE, IDLE = 40.0, np.zeros(2)
LOAD = np.array([0, 0, 0.8 + 0.24j, 0.6 + 0.12j])
TAN = np.array([0.3, 0.2])


def planner(model="milp", **options):
    task = bed.case().task
    options = {"discount": 0.99, "penalty": 1e4, "gap": 1e-6} | options
    return Planner(task.network, task.plants, task.loads, model, **options)


def tree(wind, load=1.0, probability=(1.0,)):
    wind = np.array(wind, float)
    power = (load * np.ones(wind.shape))[..., None] * LOAD
    available = np.stack([wind / 8, *np.ones((2, *wind.shape))], -1)
    price = {"curtailment_price": np.full((*wind.shape, 1), PRICE)}
    outcomes = dopf.Conditions(power.real, power.imag, available, price)
    return ScenarioTree(outcomes, np.array(probability))


def polygon(value, radius, sides):
    facing = np.exp(-1j * np.pi * (2 * np.arange(sides) + 1) / sides)
    return cp.real(value * facing) <= radius * np.cos(np.pi / sides)


def linear_network(power):
    """(80) and (81) in the voltages themselves."""
    v = cp.Variable(4, complex=True)
    rules = [v[0] == bed.SLACK, cp.conj(bed.admittance(False) @ v)[1:] == power[1:]]
    rules += [cp.real(v) >= bed.LOW, *(polygon(v[n], bed.HIGH, VOLTAGE_SIDES) for n in (1, 2, 3))]
    for ends, most, y in bed.two_ports(False):
        if np.isfinite(most):
            rules += [polygon(row @ v[ends], most, CURRENT_SIDES) for row in y]
    return rules, 0.0


def cone_network(power):
    """(82) to (88) in u, R and T."""
    w = 2**0.5 * cp.Variable(4)
    sent = [np.conj(bed.SHUNT) / bed.BASE * w[n] * (n == 1) for n in range(4)]
    rules = [w[0] == bed.SLACK**2, w >= bed.LOW**2, w <= bed.HIGH**2]
    for (m, n), most, y in bed.two_ports():
        product = cp.Variable(complex=True)
        rules.append(cp.quad_over_lin(cp.abs(product), w[m]) <= w[n])
        sent[m] += y[0, 0].conj() * w[m] + y[0, 1].conj() * product
        sent[n] += y[1, 1].conj() * w[n] + y[1, 0].conj() * cp.conj(product)
        for a, b in y if np.isfinite(most) else ():
            mixed = 2 * cp.real(a * b.conj() * product)
            rules.append(abs(a) ** 2 * w[m] + abs(b) ** 2 * w[n] + mixed <= most**2)
    return rules + [sent[n] == power[n] for n in (1, 2, 3)], 3 * bed.BASE * cp.real(sum(sent))


def plans(signal, steps):
    """Every series of activations that (10) and (21) allow, with its modulation by (22)."""
    for plan in itertools.product((0, 1), repeat=steps):
        left, modulation = 0, []
        for act in plan:
            if act and left:
                break
            left = max(left - 1, 0) + act * len(signal)
            modulation.append(signal[-left] if left else 0.0)
        else:
            yield np.array(plan), np.array(modulation)


def enumerated(network, wind, load, probability):
    """The optimum over every plan of the first service, and every way that a first limit binds."""
    count, steps = wind.shape
    modulation, regime = cp.Parameter(wind.shape), cp.Parameter(count)
    limit, reactive, produced = (cp.Variable(wind.shape) for _ in range(3))
    rules = [limit >= 0, cp.abs(reactive) <= 2, cp.abs(reactive) <= 2.9 - 0.3 * limit]
    rules += [limit[:, 0] == limit[0, 0], reactive[:, 0] == reactive[0, 0]]
    rules += [produced <= wind, produced <= limit, produced[:, 1:] == limit[:, 1:]]
    rules += [produced[:, 0] >= cp.multiply(regime, wind[:, 0])]
    rules += [produced[:, 0] >= limit[:, 0] - 99 * regime]
    weight, cost = probability[:, None] * 0.99 ** np.arange(steps), 0.0
    for at in np.ndindex(wind.shape):
        added = produced[at] + 1j * reactive[at] + (1 + 0.3j) * modulation[at]
        own, losses = network((added * np.eye(4)[2] - load[at] * LOAD) / bed.BASE)
        rules += own
        wasted = wind[at] - produced[at] + losses
        cost += weight[at] * (PRICE / 4 * wasted + 1e-3 * cp.abs(reactive[at]))
    problem, found = cp.Problem(cp.Minimize(cost), rules), []
    for chosen in itertools.product(plans(bed.SIGNALS[0], steps), repeat=count):
        acts, modulation.value = map(np.array, zip(*chosen, strict=True))
        for free in itertools.product((0, 1), repeat=count) if np.ptp(acts[:, 0]) == 0 else ():
            regime.value = np.array(free)
            total = problem.solve(cp.CLARABEL) + bed.FEES[0] * np.sum(weight * acts)
            found.append((total, acts[0, 0], np.inf if limit.value is None else limit.value[0, 0]))
    return min(found)


@pytest.mark.parametrize(
    ("model", "network", "wind", "load"),
    [
        # The calmer scenario would rather be curtailed by itself, which one limit cannot do.
        ("milp", linear_network, [[7.5, 3, 7, 7], [5.5, 7, 7, 2]], [[2, 1, 1, 1], [0.4, 1, 1, 1]]),
        ("misocp", cone_network, [[7.5, 3], [5.0, 7]], [[1, 1], [1, 1]]),
    ],
)
def test_the_optimum_is_that_of_enumeration(model, network, wind, load):
    wind, load, probability = np.array(wind, float), np.array(load, float), np.array([0.7, 0.3])
    only_first = planner(model)
    only_first.loads = only_first.loads.replace(fee=np.array([bed.FEES[0], 1e3]))
    decision = only_first.decide(tree(wind, load, probability), IDLE)
    cost, activation, limit = enumerated(network, wind, load, probability)
    assert decision.status == Status.OPTIMAL and activation == 1
    assert decision.objective == pytest.approx(cost, rel=1e-4)
    assert decision.activation.tolist() == [1, 0]
    assert decision.limit[0] == pytest.approx(limit, abs=2e-2)


def test_the_ac_model_agrees_with_the_simulator_and_beats_a_search():
    task, future = bed.case().task.quick(), tree([[7.5]])
    decision = planner("minlp").decide(future, IDLE)
    grid = itertools.product(np.linspace(5, 6.5, 31), np.linspace(-1, 1, 9), (0, 1), (0, 1))
    tried = np.array([np.concatenate(decision[:3]), *grid])
    shift = tried[:, 2:] * [-0.5, 0.2]
    dispatch = dopf.Dispatch(np.c_[tried[:, 0], shift], np.c_[tried[:, 1], shift * TAN])
    outcome = jax.jit(type(task).score)(task, dispatch, future.outcomes[0, 0])
    cost, worst = np.array(outcome.cost), np.array(outcome.max_violation)
    assert decision.objective == pytest.approx(cost[0], abs=2e-3) and worst[0] < 1e-5
    assert 0 <= cost[1:][worst[1:] == 0].min() - cost[0] < 0.6


def test_an_active_load_waits_and_its_signal_counts():
    started = np.array([2.0, 1.0])
    busy, idle = (planner().decide(tree([[7.5]]), state) for state in (started, IDLE))
    assert idle.activation.tolist() == [1, 0] and not busy.activation.any()
    assert idle.limit[0] - busy.limit[0] == pytest.approx(1.0, abs=0.02)


def test_a_limit_that_curtails_nowhere_is_not_sent():
    later = planner().decide(tree([[3, 8], [4, 8]], probability=(0.5, 0.5)), IDLE)
    assert later.status == Status.OPTIMAL and later.objective > 0 and np.isinf(later.limit).all()
    assert planner().decide(tree([[3, 4]]), IDLE).solved is False


def test_limits_that_cannot_hold_are_priced():
    decision = planner().decide(tree([[1.0]], load=5.0), IDLE)
    assert decision.status == Status.INFEASIBLE and decision.reactive[0] > 0.5
    assert decision.activation.tolist() == [0, 1] and np.isinf(decision.limit).all()


@pytest.mark.parametrize("model", ["milp", "misocp", "minlp"])
def test_without_a_point_at_the_time_limit_the_fallback_is_safe(model):
    future = tree([[7.5] * 6, [6.0] * 6], probability=(0.5, 0.5))
    decision = planner(model, time_limit=1e-9).decide(future, IDLE)
    assert decision.status == Status.FAILED and decision.timed_out
    assert not decision.activation.any() and decision.limit[0] > 4.5
    held = planner().decide(tree([decision.limit]), IDLE)
    assert held.solved is False


def test_the_best_point_at_the_time_limit_is_applied(monkeypatch):
    solve = solvers.highs

    def stopped(problem, gap, seconds):
        return solve(problem, gap, 60.0)._replace(status=Status.FEASIBLE)

    monkeypatch.setattr(solvers, "highs", stopped)
    decision = planner(time_limit=1e-9).decide(tree([[7.5]]), IDLE)
    assert decision.timed_out and decision.status == Status.FEASIBLE and decision.activation[0]
