"""MPC, the stochastic program and the lookahead, on the short days of the six-bus feeder."""

import functools

import numpy as np
import pytest

import dopf
from dopf.sim.observation import StepAhead
from dopf.uncertainty.forecast import known
from tests.sequential import STEPS, data, day, hindsight, task


def run(policy, own=None, conditions=None):
    days = day(0) if conditions is None else conditions
    return dopf.evaluate(own or task(), policy, dopf.Dataset.of_episodes(days[None], step=14400))


def test_on_the_true_future_mpc_is_hindsight():
    done = run(dopf.MPC(task(), data(), forecaster=functools.partial(known, day(0))))
    assert done.totals[0] == pytest.approx(hindsight(0).cost.sum(), rel=1e-3)
    assert done.max_violation.max() < 1e-6


def test_a_short_horizon_still_serves_the_rest_of_the_day():
    done, best = run(dopf.PerfectForecast(task(), horizon=1)), hindsight(0).cost.sum()
    assert best - 1e-3 < done.totals[0] < 1.02 * best < run(dopf.Optimum()).totals[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda: dopf.StochasticProgram(task(), data(), scenarios=2),
        lambda: dopf.Lookahead(task(), 2, horizon=2, samples=3, data=data()),
    ],
)
def test_a_program_holds_the_limits_and_does_not_see_the_future(make):
    later = np.arange(STEPS)[:, None] >= 4
    changed = day(0).replace(load_p=day(0).load_p * np.where(later, 0.5, 1.0))
    one, other = run(make()), run(make(), conditions=changed)
    assert one.max_violation.max() < 1e-6 and one.totals[0] > hindsight(0).cost.sum()
    np.testing.assert_array_equal(one.dispatch.p[:4], other.dispatch.p[:4])
    assert np.abs(one.dispatch.p[4] - other.dispatch.p[4]).max() > 1e-3


def test_one_step_ahead_a_perfect_forecast_loses_nothing():
    done = run(dopf.PerfectForecast(task()), task().replace(timing=StepAhead()))
    assert done.totals[0] == pytest.approx(hindsight(0).cost.sum(), rel=1e-3)


def test_a_forecast_that_is_no_number_leaves_the_last_set_point():
    def broken(past, count, steps):
        later = known(day(0), past, count, steps)
        return later.replace(load_p=np.nan * later.load_p)

    done = run(dopf.MPC(task(), data(), forecaster=broken), conditions=day(1))
    assert done.records.fell_back[:-1].all() and np.isfinite(done.totals).all()


def test_mistakes_are_named():
    with pytest.raises(dopf.InputError, match="1 scenarios, steps"):
        run(dopf.MPC(task(), data(), forecaster=lambda past, count, steps: past))
    with pytest.raises(dopf.InputError, match="scenarios <= samples"):
        dopf.StochasticProgram(task(), data(), scenarios=0)
    with pytest.raises(dopf.InputError, match="needs the model 'ac'"):
        dopf.MPC(task(), data(), model="socp", horizon=2)
    with pytest.raises(dopf.InputError, match="only a mixed-integer"):
        dopf.Lookahead(task(), gap=0.1)
