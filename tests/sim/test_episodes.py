import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.report.statistics import regret_share
from dopf.report.steps import step_table
from dopf.sim.timing import decision_timer
from tests import days, feeder


class Wild(dopf.Scheduled):
    """Asks for set-points far beyond every limit."""

    def schedule(self, task, conditions):
        shape = (*conditions.shape, 2, task.devices.size)
        return dopf.Dispatch.of(jax.random.normal(jax.random.key(0), shape) / 3), conditions.tariff

    def record(self, memory):
        return memory.step


@functools.cache
def wild():
    return dopf.evaluate(days.task(), Wild(), days.data())


def group(index):
    """A group's active and reactive power, as (days, steps, devices)."""
    split = days.task().devices.split
    return (wild().per_episode(split(x)[index]) for x in (wild().dispatch.p, wild().dispatch.q))


def test_generators_keep_their_ramp_and_power_factor():
    p, q = group(0)
    assert np.abs(np.diff(p, axis=1, prepend=0)).max() == pytest.approx(0.2)
    assert (np.abs(q) - 0.75 * p).max() == pytest.approx(0, abs=1e-12)


def test_storage_stays_within_its_energy_and_ends_where_it_began():
    p, _ = group(1)
    energy = 0.75 + np.cumsum(4 * (0.9 * np.maximum(-p, 0) - np.maximum(p, 0) / 0.95), axis=1)
    assert -1e-12 <= energy.min() < 0.4 < 1.1 < energy.max() <= 1.5 + 1e-12
    np.testing.assert_allclose(energy[:, -1], 0.75)


def test_chargers_work_only_while_a_vehicle_is_there():
    p, _ = group(2)
    stay = wild().per_episode(days.data().signals["ev_stay"])
    np.testing.assert_array_equal(stay.sum(-1), np.tile([0, 0, 2, 3, 0, 0], (5, 1)))
    there = np.zeros_like(stay, bool)
    for day, step, point in zip(*np.nonzero(stay), strict=True):
        there[day, step : step + int(stay[day, step, point]), point] = True
    assert not p[~there].any()
    assert p[there].any()


def test_days_get_the_sessions_of_their_weekday():
    signals = days.data().signals
    need = (signals["ev_target"] - signals["ev_energy"]).max(1).reshape(5, -1).max(1)
    np.testing.assert_allclose(need, 0.02 + 0.001 * np.arange(2, 7))


def test_a_days_cost_is_that_of_the_equations():
    task, data, flat = days.task(), days.data(), wild().dispatch
    (generator, reactive), (store, _), (ev, _), (shed, _) = map(group, range(4))
    need = wild().per_episode(data.signals["ev_target"] - data.signals["ev_energy"]).sum(1)
    got = 4 * (0.95 * np.maximum(-ev, 0) - np.maximum(ev, 0) / 0.95).sum(1)
    bought = data.signals["price"] * 4 * task.flow(flat, data[:]).source_p
    parts = [
        generator**2 + reactive**2,
        2 * (4 * store / 1.5) ** 2,
        1e4 * np.maximum(need - got, 0) ** 2,
        100 * (4 * shed) ** 2,
        1e3 * (4 * shed.sum(1)) ** 2,
        wild().per_episode(bought),
    ]
    expected = sum(part.reshape(5, -1).sum(1) for part in parts)
    np.testing.assert_allclose(wild().totals, expected)
    assert wild().metrics()["cost"] == pytest.approx(expected.mean())


def test_records_memory_and_timing_come_back(caplog):
    np.testing.assert_array_equal(wild().records, np.tile(np.arange(1, 7), 5))
    np.testing.assert_allclose(
        wild().memory.details.ravel(), 4 * days.data().signals["price"][:, 0]
    )
    timer = decision_timer(days.task(), Wild(), days.data(), wild())
    with jax.log_compiles():
        times = timer()
    assert times["decision_ms"] > 0 and times["batch_ms"] > 0 and "Compiling" not in caplog.text


def test_the_steps_give_each_state_of_charge_after_the_step():
    table = step_table(dopf.Case(None, days.task(), *[days.data()] * 3, ()), wild())
    assert table["time"][7] == "2024-01-04T04:00:00" and tuple(table.iloc[7, :2]) == (1, 1)
    battery, *chargers = (table[name] for name in table if name.startswith("soc_"))
    store, p = days.task().devices.groups[1], wild().per_episode(wild().dispatch.p[:, 1])
    gained = -days.HOURS * np.where(p < 0, p * store.charging, p / store.discharging)
    np.testing.assert_allclose(battery, 100 * (store.initial + gained.cumsum(1)).ravel() / 1.5)
    # The first vehicle of a day is there from 08:00 to 16:00.
    assert len(chargers) == 2 and list(chargers[0].notna()[:6]) == [0, 0, 1, 1, 0, 0]
    assert not table["curtailed_mw"].any(), "a generator's headroom is no curtailment"


def test_a_host_policy_takes_the_same_steps():
    class OnHost(Wild):
        traceable = False

    again = dopf.evaluate(days.task(), OnHost(), days.data())
    np.testing.assert_allclose(again.cost, wild().cost)


def test_a_day_with_a_clock_change_is_left_out_and_named():
    times = pd.date_range("2024-03-30", "2024-04-02", freq="h", tz="Europe/Berlin")[:-1]
    data = dopf.Dataset.of(feeder.task(), pd.DataFrame({"load": 1.0}, times)).in_days()
    assert data.episodes.shape == (2, 24)
    assert "2024-03-31" in data.notes[-1]
    assert [part.episodes.shape for part in data.split()] == [(1, 24)] * 2
    with pytest.raises(dopf.InputError, match="no whole day"):
        feeder.data().in_days()


def test_sampled_episodes_come_back_as_given():
    given = days.data()[days.data().episodes]
    data = dopf.Dataset.of_episodes(given, step=4 * 3600)
    assert jax.tree.all(jax.tree.map(jnp.array_equal, data[data.episodes], given))


def test_the_price_reaches_the_optimal_power_flow():
    task = feeder.task()
    priced = feeder.data()[0].replace(signals={"price": np.array([2.0]), "hours": np.array([0.5])})
    solver = dopf.IpoptSolver(task.network, task.devices)
    best, free = solver.solve(priced), solver.solve(feeder.data()[0])
    assert float(best.objective) < float(task.score(free.dispatch, priced).cost) - 0.05
    assert float(best.price_p[0]) == pytest.approx(1.0, rel=1e-5)


def test_the_regret_share_is_a_ratio_of_sums_with_an_interval():
    reference = np.random.default_rng(0).normal(size=40)
    noise = np.tile([0.1, -0.1], 20)
    found = regret_share(reference + 0.5 + noise, reference, reference + 2)
    assert found["regret_share"] == pytest.approx(0.25)
    half = 1.96 * 0.05 / np.sqrt(40)
    assert found["regret_share_high"] - found["regret_share_low"] == pytest.approx(
        2 * half, rel=0.15
    )
    assert regret_share(reference, reference, reference) == {"regret_share": None}


def test_held_out_days_share_no_session_with_the_others():
    arrival = pd.date_range("2019-01-07 08:00", periods=56)
    energy = 0.001 * np.arange(1, 57)
    sessions = pd.DataFrame({"arrival": arrival, "departure": arrival, "energy": energy})

    def needs(held_out):
        chargers = days.task().devices.groups[2]
        signals = dopf.with_arrivals(days.data(70), chargers, sessions, held_out=held_out).signals
        return set(np.round(1000 * (signals["ev_target"] - signals["ev_energy"])).ravel()) - {0}

    assert needs(True) == {*range(22, 29), *range(50, 57)}
    assert needs(False) == set(range(1, 57)) - needs(True)
