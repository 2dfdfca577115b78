"""The network's limits come before a battery's end-of-day target, and before its earnings."""

import re

import jax
import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.cases.reader import read_case
from dopf.devices.storage import for_guard
from dopf.opf.horizon import HorizonSolver
from dopf.report.days import day_metrics
from dopf.runs.config import load_config
from tests import feeder

#: The first branch carries the load up to a multiplier of about 0.8. So the battery must relieve
#: the fourth step, although the morning's prices ask it to be empty by then.
LOAD, PRICE = np.array([0.4, 0.4, 0.5, 0.9, 0.55, 0.5]), [90.0, 80, 70, 20, 30, 25]
#: A day a little heavier than any before it, and one whose last step nobody could foresee.
TEST_DAYS = [1.05 * LOAD, np.r_[LOAD[:-1], 0.78]]


class Selling(dopf.Policy):
    """Discharges as fast as the limits that it is shown allow."""

    feedback = False

    def __call__(self, task, observation):
        return dopf.Dispatch(observation.limits.p_max, 0.0)


class Emptying(Selling):
    def __call__(self, task, observation):
        return dopf.Dispatch(1.0, 0.0)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("safe")
    text = re.sub(r"mpc.gencost.*|\n [46] 0 0 0.4 [^\n]*", "", feeder.CASE, flags=re.S)
    (folder / "six.m").write_text(text.replace("0.015 0 0", "0.015 0 1"))
    for name, days in {"train": np.outer([1, 0.97, 0.99, 0.98], LOAD), "test": TEST_DAYS}.items():
        start = "2024-01-02" if name == "train" else "2024-01-09"
        times = pd.date_range(start, periods=np.size(days), freq="4h", name="time")
        columns = {"load": np.ravel(days), "price": PRICE * len(days)}
        pd.DataFrame(columns, times).to_csv(folder / f"{name}.csv")
    return {
        "network": str(folder / "six.m"),
        "voltage": {"min": 0.85},
        "storage": [{"bus": "2", "p_max": 0.4, "capacity": 2.0}],
        "data": {name: str(folder / f"{name}.csv") for name in ("train", "test")},
    }


@pytest.fixture(scope="module")
def case(settings):
    case = dopf.load_case("compare", settings)
    return case, case.task.devices.groups[0]


def test_guarded_methods_hold_every_limit_that_hindsight_holds(case):
    case, battery = case
    policies = dopf.Hindsight("ac"), dopf.MPC(case.task, case.train), dopf.Projected(Selling())
    best, *causal = (dopf.evaluate(case.task, policy, case.test) for policy in policies)
    assert dopf.evaluate(case.task, dopf.Uncontrolled(), case.test).max_violation.max() > 0.1
    assert max(own.max_violation.max() for own in (best, *causal)) <= 1e-6
    assert day_metrics(case, best)["storage_error"] < 1e-6
    for own in causal:
        # The target gives way on the second day alone, and only once the branch is full.
        short = -own.per_episode(np.array(battery.gain(own.dispatch.p))).sum(axis=(1, 2))
        assert abs(short[0]) < 1e-6 and short[1] > 0.1 and (own.totals > best.totals).all()
        last = case.task.flow(dopf.Dispatch(own.dispatch.p[-1], 0.0), case.test[-1])
        assert dopf.branch_flows(case.task.network, last).loading.max() > 1 - 1e-4
        found = day_metrics(case, own)
        assert found["target_shortfall_mwh"] == pytest.approx(short[1], abs=1e-6)
        assert found["target_cost"] == pytest.approx(short[1] * battery.target_price[0], abs=1e-3)


def test_ending_the_day_empty_is_charged_and_does_not_pay(case):
    case, battery = case
    kept, empty = (dopf.evaluate(case.task, x(), case.test) for x in (Selling, Emptying))
    assert battery.target_price[0] > max(PRICE) / 0.95
    assert day_metrics(case, kept)["storage_error"] < 1e-9 and (empty.totals > kept.totals).all()
    free = case.task.replace(devices=battery.replace(target_price=np.zeros(1)))
    unpriced = free.score(empty.dispatch, case.test[:], empty.devices[0]).cost
    np.testing.assert_allclose((empty.cost - unpriced)[5::6], battery.target_price[0] * 1.0)


def test_admm_gives_way_at_the_price_at_which_the_central_program_does(case):
    case, battery = case
    task, day = case.task, case.test[case.test.episodes[1]][np.roll(np.arange(6), 1)]
    admm = dopf.ADMM(task.network, task.devices, tolerance=1e-8)
    solver = HorizonSolver(task.network, for_guard(task.devices))
    for energy, gives_way in (0.2, True), (0.99, False), (1.9, False):
        state = (battery.initial_state().replace(energy=np.full(1, energy), left=np.ones(1)),)
        found = admm.solve(day, day.tariff, 0.0, state)
        best = jax.tree.map(lambda x: x[0, 0], solver.solve(day[None, :1], state)[:2])
        assert found.converged and found.feasible
        np.testing.assert_allclose(found.dispatch.p, best[0].p, atol=1e-6)
        np.testing.assert_allclose(found.price_p, best[1], rtol=1e-3)
        assert (abs(energy + battery.gain(found.dispatch.p)[0] - 1) > 1e-6) == gives_way


def test_the_keys_of_the_target(settings, case):
    def battery(more, **options):
        return read_case(load_config("compare", settings | more), **options).task.devices.groups[0]

    assert battery({"storage_target.hard": True}).target_price is None
    with pytest.warns(dopf.InputWarning, match="at 50 it can pay to miss the target"):
        assert battery({"storage_target.price": 50}).target_price == 50
    with pytest.raises(dopf.InputError, match="should have `hard = false`"):
        battery({"storage_target": {"hard": True, "price": 50}})
    # `dopf evaluate` reads a case without its training data, and must score it alike.
    jax.tree.map(np.testing.assert_array_equal, battery({}, training=False), case[1])
