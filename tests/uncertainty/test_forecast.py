import jax
import numpy as np
import pytest

import dopf
from dopf.uncertainty.forecast import Forecast, Scenarios
from tests import sequential

STEPS, CORRELATION = 6, 0.7


def autoregressive(count, seed):
    """Days whose load and price follow one AR(1) process, with the price 10 lower on Sundays."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(count, STEPS, 1))
    for step in range(1, STEPS):
        z[:, step] = CORRELATION * z[:, step - 1] + (1 - CORRELATION**2) ** 0.5 * z[:, step]
    sunday, one = (np.arange(count) % 7 == 0)[:, None, None], np.ones_like(z)
    signals = {
        "price": 40 + 5 * z - 10 * sunday,
        "step": np.arange(STEPS)[:, None] * one,
        "hours": 4 * one,
        "calendar": one * sunday * np.array([0, 1, 0]),
    }
    return dopf.Conditions(10 + z, 0 * one, one, signals)


def believed(forecast, day, steps):
    belief = forecast.start()
    for step in range(steps):
        belief = jax.jit(Forecast.update)(forecast, belief, day[step])
    return belief


def test_it_finds_the_conditional_mean():
    forecast, day = Forecast.of(autoregressive(5000, 0)), autoregressive(1, 3)[0]
    signals = day.signals | {"price": day.signals["price"] + 5}
    day = day.replace(load_p=day.load_p + 1, signals=signals)
    ahead = jax.jit(Forecast.ahead)(forecast, believed(forecast, day, 3), day[2])
    z = (day.load_p[2] - 10) * CORRELATION ** np.arange(4)
    assert abs(z[0]) > 0.5
    np.testing.assert_allclose(ahead.load_p[:4, 0], 10 + z, atol=0.08)
    np.testing.assert_allclose(ahead.signals["price"][:4, 0], 30 + 5 * z, atol=0.6)
    np.testing.assert_allclose(ahead.load_p[4:], day.load_p[:2])
    assert ahead.signals["step"][:, 0].tolist() == [2, 3, 4, 5, 0, 1]


def test_scenarios_spread_around_the_forecast_as_its_errors_do():
    source, day = Scenarios.of(autoregressive(2000, 0), 400), autoregressive(2, 1)[1]
    belief = believed(source.forecast, day, 2)
    futures = jax.jit(Scenarios.draw, static_argnums=4)(source, belief, day[1], 0.0, 300)
    np.testing.assert_allclose(futures.load_p.mean(0)[:5], belief[1:, :1])
    spread = np.sqrt(1 - CORRELATION ** (2 * np.arange(5)))
    np.testing.assert_allclose(futures.load_p.std(0)[:5, 0], spread, atol=0.1)
    assert np.corrcoef(futures.load_p[:, 2, 0], futures.signals["price"][:, 2, 0])[0, 1] > 0.99


def test_few_days_still_give_different_scenarios():
    source, day = Scenarios.of(autoregressive(10, 0)), autoregressive(1, 1)[0]
    draw = jax.jit(Scenarios.draw, static_argnums=4)
    futures = draw(source, believed(source.forecast, day, 1), day[0], 0.0, 10)
    assert len(np.unique(futures.signals["price"][:, 2].round(6))) == 10


def test_no_vehicle_arrives_at_a_point_that_is_taken():
    data = sequential.data()
    source, day = Scenarios.of(data[data.episodes], 3), sequential.day(0)
    draw = jax.jit(Scenarios.draw, static_argnums=4)
    free, taken = (
        draw(source, believed(source.forecast, day, 1), day[0], np.full(2, stay), 3).signals[
            "ev_stay"
        ]
        for stay in (0.0, 3.0)
    )
    assert free[:, :3].any() and not taken[:, :3].any()
    np.testing.assert_array_equal(free[:, 3:], taken[:, 3:])


def test_it_needs_whole_episodes():
    days = autoregressive(1, 0)
    forecast = Forecast.of(days)
    with pytest.raises(dopf.InputError, match="in_days"):
        forecast.update(forecast.start(), days[0, 0].replace(signals={}))
