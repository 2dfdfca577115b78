"""Robust dispatch under errors of the sun and the load, with no wind farm."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.uncertainty.persistence import persistence
from dopf.uncertainty.sources import channels
from tests import days, feeder

SUN = np.array([0, 0, 0.5, 0.7, 0.4, 0])
NOON = 3


@functools.cache
def task():
    """The sun can lift bus 4 above its limit. A battery and two chargers are there too."""
    one = np.ones(1)
    rating, free = dopf.Limits(0 * one, 2 * one, -0.1 * one, 0.1 * one), dopf.Cost.quadratic([0.0])
    network, costs = feeder.task().network, (free, dopf.Cost.quadratic(one), 3 * one)
    solar = dopf.Inverters(("pv",), network.nodes_of("4"), rating, *costs, ("pv",))
    return dopf.Task.of(network, dopf.Fleet.of(solar, *days.fleet().groups[1:3])).quick()


def series(count, seed):
    rng, rows = np.random.default_rng(seed), count * days.STEPS
    columns = {
        "load": 0.45 + 0.02 * rng.normal(size=rows),
        "pv": np.tile(SUN, count) * rng.uniform(0.8, 1.2, rows),
        "price": np.tile([20.0, 10, 30, 30, 70, 40], count),
    }
    return dopf.Dataset.of(task(), pd.DataFrame(columns, pd.date_range("2024", None, rows, "4h")))


@functools.cache
def data(count, seed):
    return dopf.with_arrivals(
        series(count, seed).in_days(), task().devices.groups[2], days.sessions()
    )


@functools.cache
def opf():
    return dopf.RobustOPF(task().network, task().devices, data=data(30, 0))


@functools.cache
def ball():
    return dopf.WassersteinBall(opf().errors(data(30, 0))[:40], 0.02, alpha=0.1)


def test_each_profile_is_one_error_and_the_night_has_next_to_none():
    sources, errors = opf().sources, dopf.forecast_errors(data(30, 0))
    np.testing.assert_allclose(errors, opf().errors(data(30, 0)))
    assert errors.shape[1:] == (1, 2) and sources.unexplained.max() < 1e-12
    np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.05)
    day = data(2, 1)[: days.STEPS]
    (_, night), (forecast, noon) = (sources.next(day[:step]) for step in (1, NOON))
    assert night[12] < 0.1 * noon[12] and noon[12] == pytest.approx(0.7 * 0.4 / 12**0.5, rel=0.3)
    missed = channels(day[NOON]) - forecast
    rebuilt = noon * (sources.errors(missed, noon) @ sources.directions)
    np.testing.assert_allclose(rebuilt, missed, atol=1e-8)


def test_the_predicted_risk_holds_on_the_ac_flow():
    noon, samples = data(2, 1)[NOON], ball().samples
    check, plan = dopf.RiskCheck(task(), opf(), noon), opf().solve(noon, ball().at(0.0))
    assert plan.risk[plan.on_grid].max() == pytest.approx(0, abs=1e-7)
    assert -2e-3 < check.measure(plan, samples, 0.1) < 0
    unused = 2 * opf().realised(noon, samples[:, 0]).availability - plan.dispatch(samples).p[:, 0]
    assert unused[:, 0].mean() > 0.01 and dopf.cvar(-unused[:, 0], 0.1) < 1e-6


@pytest.mark.slow
def test_the_layer_takes_these_errors_too():
    noon = data(2, 1)[NOON]
    found, host = dopf.RobustLayer(opf(), noon, ball())(), opf().solve(opf().problem(noon), ball())
    assert float(found.objective) == pytest.approx(float(host.objective), rel=1e-6)


def test_a_dim_hour_is_feasible_at_any_radius():
    noon = data(2, 1)[NOON]
    plan = opf().solve(
        noon.replace(availability=noon.availability * [0.01, 1, 1, 1]), ball().at(0.1)
    )
    assert plan.solved and plan.setpoints[0, 0, 0, 0] > 0


def test_the_closed_loop_keeps_the_limits_and_shifts_energy():
    test = data(2, 1)
    done = dopf.evaluate(task(), dopf.RobustDispatch(opf(), ball()), test)
    assert done.records["solved"].all() and done.records["model_error"].max() <= 1
    assert done.max_violation.max() == 0 and done.band.max() > 1.045
    p = done.per_episode(done.dispatch.p)
    assert (p[:, 1, 1] < -0.02).all() and (p[:, 4, 1] > 0.05).all()
    assert (p[..., 2:].sum(axis=(1, 2)) < -0.003).all() and not p[:, SUN == 0, 0].any()


def test_a_plan_is_made_before_the_error_and_knows_nothing_later():
    day = data(2, 1)[: days.STEPS]
    late = (np.arange(days.STEPS) >= NOON)[:, None]
    both = [day.replace(load_p=day.load_p * (1 + share * late)) for share in (0.0, 0.02, 0.04)]
    both = jax.tree.map(lambda *x: np.stack(x), *both)
    p = np.asarray(dopf.rollout(task(), dopf.RobustDispatch(opf(), ball()), both).dispatch.p)
    np.testing.assert_array_equal(p[0, :NOON], p[2, :NOON])
    # One affine rule serves all three.
    assert np.abs(p[2, NOON] - p[0, NOON]).max() > 1e-4
    np.testing.assert_allclose(p[0, NOON] + p[2, NOON], 2 * p[1, NOON], atol=1e-6)


def test_a_series_that_is_not_in_days_is_forecast_by_persistence():
    sources = dopf.RobustOPF(task().network, task().devices, data=series(30, 0)).sources
    past = series(2, 1)[:NOON]
    assert sources.forecaster is persistence
    np.testing.assert_array_equal(sources.next(past)[0], channels(past[-1]))
