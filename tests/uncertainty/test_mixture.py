import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import dopf
from dopf.cases.measurements import ORDERS, builtin_measurements
from dopf.uncertainty import fitting
from dopf.uncertainty.fitting import autocorrelation, by_day, fit_process, posterior
from dopf.uncertainty.mixture import MixtureProcess

KEY = jax.random.key(0)


def test_the_conditional_law_is_the_joint_over_the_marginal():
    rng = np.random.default_rng(0)
    weights, centres, roots = [0.2, 0.8], rng.normal(size=(2, 3)), rng.normal(size=(2, 3, 3))
    covariances = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(3)
    process = MixtureProcess.of(np.zeros(96), np.ones(96), weights, centres, covariances)

    def density(x):
        n = x.shape[-1]
        parts = zip(weights, centres, covariances, strict=True)
        return sum(w * stats.multivariate_normal(m[:n], c[:n, :n]).pdf(x) for w, m, c in parts)

    history, z = np.array([0.5, -1.0]), np.linspace(-12, 12, 2001)
    exact = density(np.c_[np.tile(history, (len(z), 1)), z]) / density(history)
    np.testing.assert_allclose(jax.jit(process.log_density)(history, z), np.log(exact), 1e-8)
    many = np.tile(history, (20_000, 1))
    drawn = np.asarray(jax.jit(process.advance)(many, rng.random(many.shape)))
    below = np.cumsum(exact) * (z[1] - z[0])
    assert stats.kstest(drawn[:, 1], lambda x: np.interp(x, z, below)).statistic < 0.015
    assert (drawn[:, 0] == -1).all()


@pytest.mark.parametrize(("kind", "order"), ORDERS.items())
def test_a_fitted_process_reproduces_days_that_it_never_saw(kind, order):
    days = builtin_measurements(kind).days(kind)[0]
    # Weeks in turn, so that both halves see every season.
    held = (np.arange(len(days)) // 7 % 2 == 1)[:, None]
    process = fit_process(np.where(held, np.nan, days), *order, low=0.0)
    real = np.where(held, days, np.nan).reshape(1, -1)
    drawn = np.asarray(process.sample(KEY, 3 * 96, (300,)))
    assert drawn.mean() == pytest.approx(np.nanmean(real), rel=0.1)
    assert drawn.std() == pytest.approx(np.nanstd(real), rel=0.1)
    # Without the daily profile, which would make any process look right.
    real, drawn = (process.normalise(x, np.arange(x.shape[1])) for x in (real, drawn))
    for lag, tolerance in (1, 0.03), (4, 0.08), (10, 0.15):
        expected = autocorrelation(real, lag)
        assert autocorrelation(drawn, lag) == pytest.approx(expected, abs=tolerance)


def test_a_process_that_runs_away_restarts_and_is_warned_of():
    rising = [1.0], [[0.0, 0.1]], [[[1.0, 1.0], [1.0, 1.001]]]
    process = MixtureProcess.of(np.zeros(96), np.ones(96), *rising, reach=4.5)
    assert 4.4 < process.sample(KEY, 3 * 96, (400,)).max() < 5
    with pytest.warns(dopf.InputWarning, match="drifts"):
        fitting._warn_of_drift(process)


def second_order(days=60):
    noise = np.random.default_rng(1).normal(size=days * 96)
    rhythm = 10 * np.sin(np.arange(days * 96) * 2 * np.pi / 96)
    values = rhythm + signal.lfilter([1], [1, -1.5, 0.7], noise)
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values), freq="15min"))


@pytest.mark.parametrize("choose", ["likelihood", "abc"])
def test_the_order_of_a_known_process_is_found(choose):
    process = fit_process(second_order(), [1, 2], 1, choose=choose)
    assert process.order == (2, 1)
    step = process.expected(np.array([[1.0, 0.0], [0.0, 1.0]]))
    np.testing.assert_allclose(step, [-0.7, 1.5], atol=0.06)


def test_the_posterior_prefers_a_mixture_for_heavy_tails():
    rng = np.random.default_rng(2)
    noise = rng.normal(size=60 * 96) * np.where(rng.random(60 * 96) < 0.1, 3.0, 0.3)
    shares = posterior(signal.lfilter([1], [1, -0.9], noise).reshape(1, -1, 96), [(1, 1), (1, 4)])
    assert shares[1, 4] > 0.9 and sum(shares.values()) == pytest.approx(1)


def test_gaps_stay_gaps_and_the_clock_is_local():
    series = second_order(8).tz_localize("Asia/Tokyo")
    days = by_day([series.drop(series.index[100:200]).iloc[10:].to_frame("x")])[0]
    assert np.isnan(days).sum() == 110 and days[3, 5] == series["2024-01-04 01:15"]


@pytest.mark.parametrize(
    ("series", "order", "message"),
    [
        (second_order(3), (1, 1), "only 3 days have a value at 00:00"),
        (second_order(4), (3, 20), "too few for 20 components"),
        (second_order(4).reset_index(drop=True), (1, 1), "has no times"),
        (second_order(4), (0, 1), "at least 1"),
    ],
)
def test_what_cannot_be_fitted_is_refused(series, order, message):
    with pytest.raises(dopf.InputError, match=message):
        fit_process(series, *order)
