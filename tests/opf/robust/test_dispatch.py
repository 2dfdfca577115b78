import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import dopf
from benchmarks.robust_direct import written_out
from dopf.flow.linear import dc_branch_power
from dopf.opf.solution import Status
from dopf.opf.sparse import SparseProgram
from tests import windy

FORMS = {"constraint": None, "penalty": 0.05, "excess": 2.0}
BOX = dopf.SupportPolytope.box([-15, -15], [32, 30])
PATHS = np.clip(windy.errors(20, 2, size=3.0), -4, 5)
TIGHT = dopf.SupportPolytope.box([-4.5, -5], [6, 5.5])
SUPPORTS = {
    "free": None,
    "box": TIGHT,
    "polytope": dopf.SupportPolytope([*TIGHT.normals, [1, 1], [-1, 1]], [*TIGHT.offsets, 10, 9]),
}


def by_hand(errors, risk):
    """The ring's optimum, with nothing of the package but its transfer factors."""
    network, xi = windy.ring()[0], errors[:, 0]
    schedule, response = cp.Variable(3), cp.Variable((3, 2))
    at, wind = np.eye(4)[:, [0, 1, 3]], np.eye(4)[:, [1, 2]]
    rest = dopf.power_flow(network, wind @ [30.0, 40.0], method="dc")
    shifted = 100 * np.asarray(dc_branch_power(network, np.deg2rad(rest.va)[:, None]))[:3, 0]
    factors = np.asarray(dopf.ptdf(network))[:3]
    flow, swing = shifted + factors @ at @ schedule, factors @ (at @ response + wind)
    limits = [
        (sign * swing[k], sign * flow[k] - (100, 90, 90)[k]) for k in range(3) for sign in (1, -1)
    ]
    limits += [(response[k], schedule[k] - (200, 150, 120)[k]) for k in range(3)]
    limits += [(-response[k], (0, 0, 5)[k] - schedule[k]) for k in range(3)]
    power = schedule[:, None] + response @ xi.T
    cost = 3 + cp.sum([0.05, 0.03, 0.08] @ power**2 + [22, 20, 25] @ power) / len(xi)
    constraints = [cp.sum(schedule) == 252 - 70, cp.sum(response, axis=0) == -1]
    constraints += [b + risk(a, xi) <= 0 for a, b in limits]
    return cp.Problem(cp.Minimize(cost), constraints).solve(solver="CLARABEL")


def sample_average(a, xi):
    return cp.sum_largest(xi @ a, 2) / 2


def closed_form(a, xi):
    return sample_average(a, xi) + 0.5 / 0.1 * cp.norm_inf(a)


def normal(a, xi):
    spread = cp.norm(np.linalg.cholesky(np.cov(xi.T)).T @ a)
    return xi.mean(axis=0) @ a + stats.norm.pdf(stats.norm.isf(0.1)) / 0.1 * spread


@pytest.mark.parametrize(
    ("ambiguity", "risk"),
    [
        (dopf.WassersteinBall(windy.errors(), 0.0, alpha=0.1), sample_average),
        (dopf.WassersteinBall(windy.errors(), 0.0, BOX, alpha=0.1), sample_average),
        (dopf.WassersteinBall(windy.errors(), 0.5, alpha=0.1), closed_form),
        (dopf.GaussianErrors(windy.errors(), alpha=0.1), normal),
    ],
    ids=["radius 0", "radius 0 in a box", "no support", "gaussian"],
)
def test_the_optimum_is_that_of_the_problem_written_by_hand(ambiguity, risk):
    opf, conditions = windy.on_ring()
    found = opf.solve(conditions, ambiguity)
    assert float(found.objective) == pytest.approx(by_hand(ambiguity.samples, risk), rel=1e-7)
    # A line binds, and its flow is left uncertain.
    assert abs(found.risk[2]) < 1e-5 and np.abs(found.limits[2, 1:]).max() > 0.1


@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("form", FORMS)
def test_generation_reaches_the_optimum_of_the_whole_program(form, support):
    opf, conditions = windy.on_ring(2, ramp=25.0, form=form, rho=FORMS[form])
    ball = dopf.WassersteinBall(PATHS, 1.5, SUPPORTS[support], alpha=0.12)
    whole = written_out(opf.problem(conditions), ball, form, opf.rho).solve(solver="CLARABEL")
    assert float(opf.solve(conditions, ball).objective) == pytest.approx(whole, rel=1e-7)
    if support != "free":  # it matters
        free = dopf.WassersteinBall(ball.samples, 1.5, alpha=0.12)
        assert opf.solve(conditions, free).objective > whole * (1 + 1e-5)


@pytest.mark.parametrize("support", SUPPORTS)
def test_a_policy_with_a_short_memory_is_the_best_of_its_kind(support):
    opf, conditions = windy.on_ring(3, ramp=25.0, memory=1)
    paths = np.hstack([PATHS, PATHS[::-1, :1]])
    ball = dopf.WassersteinBall(paths, 0.5, SUPPORTS[support], alpha=0.12)
    found = opf.solve(conditions, ball)
    whole = written_out(opf.problem(conditions), ball, "constraint").solve(solver="CLARABEL")
    assert float(found.objective) == pytest.approx(whole, rel=1e-7)
    assert not found.setpoints[2, ..., 1:5].any() and found.setpoints[2, 0, :2, 5:].any()


def test_the_gaussian_risk_binds_with_a_short_memory_too():
    opf, conditions = windy.on_ring(2, memory=1)
    both = opf.solve(conditions, dopf.GaussianErrors(PATHS))
    each = [opf.solve(conditions[0], dopf.GaussianErrors(PATHS[:, [t]])) for t in range(2)]
    assert float(both.objective) == pytest.approx(sum(x.objective for x in each), rel=1e-7)
    np.testing.assert_allclose(both.risk[[2, 8]], 0, atol=1e-5)


def test_a_stalled_solver_is_data_unless_strict(monkeypatch):
    opf, conditions = windy.on_ring()
    ball, solve = dopf.WassersteinBall(windy.errors()), SparseProgram.solve
    monkeypatch.setattr(SparseProgram, "solve", lambda *given: (Status.FAILED, *solve(*given)[1:]))
    assert not opf.solve(conditions, ball, strict=False).solved
    with pytest.raises(dopf.NoSolutionError, match="stopped short"):
        opf.solve(conditions, ball)


def test_policies_are_causal_and_balance_every_error():
    opf, conditions = windy.on_ring(3, ramp=25.0)
    found = opf.solve(
        conditions, dopf.WassersteinBall(windy.errors(30, 3, size=2.0), 0.2, alpha=0.1)
    )
    errors = 50 * np.random.default_rng(1).normal(size=(7, 3, 2))
    later = errors + np.array([0, 0, 9.0])[:, None]
    one, other = found.dispatch(errors).p, found.dispatch(later).p
    np.testing.assert_array_equal(one[:, :2], other[:, :2])
    np.testing.assert_allclose(found.dispatch(errors[:, :2]).p, one[:, :2], atol=1e-10)
    assert np.abs(one - other)[:, 2, :2].sum(-1).min() > 0.1
    np.testing.assert_allclose(one[..., 2:], errors + np.array([30, 40]), atol=1e-10)

    # The source makes up the rest, so the plan's cost is the true one only if it is balanced.
    task = dopf.Task.of(*windy.ring(25.0), method="dc")
    outcome = task.score(found.dispatch(errors), conditions)
    np.testing.assert_allclose(found.cost(errors), outcome.cost.sum(-1), rtol=1e-8)
    source = np.asarray(outcome.flow.source_p[..., 0])
    np.testing.assert_allclose(found.excess(errors)[:, -6::2], source - 200, atol=1e-6)


def test_farms_with_the_same_errors_or_none_are_no_trouble():
    opf, conditions = windy.on_ring()
    twins = np.repeat(windy.errors(farms=1, size=3.0), 2, axis=-1)
    for errors in (twins, 0 * twins):
        found = opf.solve(conditions, dopf.WassersteinBall(errors, 0.5, alpha=0.1))
        assert float(found.objective) == pytest.approx(by_hand(errors, closed_form), rel=1e-7)


def test_a_one_way_line_keeps_one_limit():
    both, conditions = windy.on_ring()
    ball = dopf.WassersteinBall(windy.errors(), alpha=0.1)
    ways = [windy.on_ring(one_way=[ends])[0].solve(conditions, ball) for ends in ("23", "32")]
    held = both.solve(conditions, ball)
    assert len(ways[0].risk) == len(held.risk) - 1
    assert float(ways[0].objective) == pytest.approx(float(held.objective))
    assert ways[1].objective < held.objective - 0.1


def test_an_infeasible_case_names_the_limit():
    opf, conditions = windy.on_ring()
    heavy = conditions.replace(load_p=conditions.load_p * [1, 1, 1.6, 1])
    ball = dopf.WassersteinBall(windy.errors(), 0.5, alpha=0.1)
    with pytest.raises(dopf.NoSolutionError, match=r"infeasible.*the flow on [23]-[34].* MW"):
        opf.solve(heavy, ball)
    least = opf.solve(heavy, ball, strict=False)
    assert not least.solved and least.risk.max() > 1


def test_linear_costs_are_bounded_by_limits_that_hold():
    network, devices = windy.ring()
    units, farms = devices.groups
    linear = dopf.Fleet.of(units.replace(cost_p=dopf.Cost.quadratic([0, 0], [20, 25])), farms)
    conditions, ball = windy.on_ring()[1], dopf.WassersteinBall(windy.errors(), 0.5, alpha=0.1)
    opf = dopf.RobustOPF(network, linear)
    whole = written_out(opf.problem(conditions), ball, "constraint").solve(solver="CLARABEL")
    assert float(opf.solve(conditions, ball).objective) == pytest.approx(whole, rel=1e-7)
    with pytest.raises(dopf.NoSolutionError, match="unbounded"):
        dopf.RobustOPF(network, linear, form="excess", rho=1.0).solve(conditions, ball)


def test_bad_arguments_are_named():
    network, devices = windy.ring()
    for options, message in [
        ({"rho": 1.0}, "takes no rho"),
        ({"form": "penalty"}, "needs rho"),
        ({"model": "socp"}, "unknown linear model"),
        ({"one_way": [("1", "3")]}, "no branch between the buses 1 and 3"),
    ]:
        with pytest.raises(dopf.InputError, match=message):
            dopf.RobustOPF(network, devices, **options)
    with pytest.raises(dopf.InputError, match="one group of WindFarms"):
        dopf.RobustOPF(network, devices.groups[0])
    opf, conditions = windy.on_ring()
    with pytest.raises(dopf.InputError, match="1 periods and 2 wind farms"):
        opf.solve(conditions, dopf.WassersteinBall(windy.errors(periods=2)))
    with pytest.raises(dopf.InputError, match="signal 'forecast'"):
        opf.problem(conditions.replace(signals={}))
