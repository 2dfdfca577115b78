import numpy as np
import pandas as pd
import pytest

import dopf
from tests import feeder, windy

pytestmark = pytest.mark.filterwarnings("ignore:The config's `lines` replace")


def series(path, gaps=()):
    """Three weeks of a random walk, which jumps by 1,000 at each gap."""
    times = pd.date_range("2024-01-01", periods=21 * 6, freq="4h", name="time")
    wind = pd.Series(np.random.default_rng(0).laplace(size=len(times)).cumsum(), times)
    for first, last in gaps:
        wind.iloc[last:] += 1000
        wind.iloc[first:last] = np.nan
    wind.dropna().to_frame("north").to_csv(path)
    return str(path)


@pytest.fixture
def small(tmp_path):
    (tmp_path / "ring.m").write_text(windy.RING)
    wind = series(tmp_path / "wind.csv")
    return {
        "network": str(tmp_path / "ring.m"),
        "data.train": wind,
        "data.test": wind,
        "farms": [{"bus": 3, "nominal": 40.0, "deviation": 10.0}],
        "lines": [{"from": 2, "to": 3, "limit": 60.0, "one_way": True}],
        "risk.rho": 0.2,
        "errors": {"samples": 20, "splits": 4},
        "experiments": {"sets": 20, "radii": [1.0], "rhos": [0.4]},
    }


def test_a_run(small, tmp_path):
    run = dopf.run("robust-dispatch", small, out=tmp_path / "run")
    policies = run.results["policies"]
    assert list(policies) == ["gaussian", "sample-cvar", "wasserstein"]
    plain, robust = policies["sample-cvar"], policies["wasserstein"]
    assert robust["radius"] > 0 == plain["radius"] == plain["failed_flows"]
    assert robust["cvar_predicted"] > plain["cvar_predicted"]
    assert robust["reliability"] > max(plain["reliability"], policies["gaussian"]["reliability"])
    assert robust["resampled"]["20"]["uncertain"] == 1
    assert "Predicted against out-of-sample risk" in (run.folder / "report.html").read_text()

    case = dopf.load_case(run.folder / "config.toml")
    task, policy = run.load("wasserstein")
    plan = policy.opf.solve(case.test[0], policy.ambiguity)
    risk = dopf.cvar(plan.excess(dopf.forecast_errors(case.test))[:, 0], 0.05)
    assert robust["cvar_test"] == pytest.approx(float(risk))
    assert robust["cvar_predicted"] == pytest.approx(float(plan.risk[0]))
    assert task.network.regulated_nodes.tolist() == [1, 3]


@pytest.mark.slow
def test_the_closed_loop_config_runs(tmp_path):
    (tmp_path / "six.m").write_text(feeder.CASE)
    settings = {
        "network": tmp_path / "six.m",
        "devices": [{"bus": 4, "p_max": 0.6, "ramp": 0.3}],
        **{f"{key}.0.bus": 6 for key in ("farms", "storage", "consumers")},
        "data.train": {"series": "wind-farms", "step": "6h", "end": "2016-01-31"},
        "data.test": {"series": "wind-farms", "step": "6h", "start": "2016-12-29"},
        "farms.0.capacity": 0.3,
        "errors.samples": 20,
        "errors.radius": 0.002,
    }
    run = dopf.run("robust-dispatch-loop", settings, out=tmp_path / "run")
    robust, sag = (
        run.results["policies"]["wasserstein"],
        0.95 - dopf.power_flow(feeder.task().network).vm.min(),
    )
    assert "infeasible_steps" not in robust and robust["max_violation"] < sag / 5
    assert "In closed loop" in (run.folder / "report.html").read_text()


def test_the_feeder_config_places_a_farm_whose_errors_reach_the_voltage_limit():
    case = dopf.load_case("robust-dispatch-feeder")
    (farm,), network = case.config.farms, case.task.network
    flow = dopf.power_flow(network, farm.nominal * (np.array(network.node_names) == farm.bus))
    assert farm.bus == "18" and 1.09 < flow.vm.max() < 1.1


def test_costs_are_per_hour(small):
    case = dopf.load_case("robust-dispatch", small)
    assert case.task.devices.groups[0].cost_p.polynomial[:, 1].tolist() == [4 * 20, 4 * 25]
    assert case.task.network.generators.cost_p.polynomial[0, 1] == 4 * 22


def test_test_data_in_another_unit_is_refused(small, tmp_path):
    (100 * pd.read_csv(small["data.test"], index_col=0)).to_csv(tmp_path / "other.csv")
    with pytest.raises(dopf.InputError, match="in the same unit"):
        dopf.load_case("robust-dispatch", small | {"data.test": tmp_path / "other.csv"})


def test_the_papers_case():
    case = dopf.load_case("robust-dispatch")
    train, test = (dopf.forecast_errors(data) for data in (case.train, case.test))
    assert (train.mean(), train.std()) == pytest.approx((0, 300), abs=1e-9)
    assert min(len(train), len(test)) > 4000 and case.config.risk.rho == 1
    opf = dopf.RobustOPF(case.task.network, case.task.devices, one_way=[("9", "8")])
    plan = opf.solve(case.test[0], dopf.WassersteinBall(train[:100]))
    # Bus 10 hangs on bus 9, so the line carries the wind and that one generator.
    power = plan.dispatch(test).p[:, 0]
    at_ten = case.task.devices.node == case.task.network.nodes_of("10")
    flow = 1000 + test[:, 0] + power[:, at_ten]
    np.testing.assert_allclose(plan.excess(test), flow - 950, atol=1e-6)


def test_no_error_spans_a_gap_and_the_periods_share_no_row(small, tmp_path):
    wind = series(tmp_path / "gaps.csv", gaps=[(10, 11), (50, 62), (100, 101)])
    files = {"data.train": wind, "data.test": wind, "data.train.max_gap": "8h"}
    case = dopf.load_case("robust-dispatch", small | files)
    for data in (case.train, case.test):
        assert np.abs(dopf.forecast_errors(data)).max() < 50
    train, test = (
        data.index.union(data.index - pd.Timedelta("4h")) for data in (case.train, case.test)
    )
    assert train.intersection(test).empty
    assert len(train) + len(test) == 21 * 6 - 14


def test_gefcom_needs_only_its_name(reference_data):
    path = reference_data / "series/gefcom2012_wind.csv"
    case = dopf.load_case("robust-dispatch", {"data.train": path, "data.test": path})
    raw = pd.read_csv(path)
    wind = raw.wp1.set_axis(pd.to_datetime(raw.date.astype(str), format="%Y%m%d%H"))
    change = wind - wind.shift(freq="1h")
    known = change[case.train.index]
    for data in (case.train, case.test):
        expected = 300 * (change[data.index] - known.mean()) / known.std(ddof=0)
        np.testing.assert_allclose(dopf.forecast_errors(data).ravel(), expected, atol=1e-8)
    assert case.train.index.intersection(case.test.index).empty


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"errors.samples": 10}, "errors.samples: too few samples.*at least 20"),
        ({"errors.samples": 500}, "too few samples: the training data has 82"),
        ({"errors.radius": -1}, "errors.radius: should be greater than or equal to 0"),
        ({"errors.support.high": 5}, "errors.support.*outside the declared support.*at 2024-01"),
        ({"errors.support.low": [1, 2]}, "one number for each of the 1 wind farms"),
        ({"risk.form": "constraint"}, "no `rho` in the form 'constraint'"),
        ({"errors.radius": 3}, "errors.splits and errors.confidence: would have no effect"),
        ({"farms.0.capacity": 3}, "either `nominal` and `deviation`, or `capacity`"),
        ({"farms.0.column": "south"}, "no column south for a farm"),
        ({"farms.0.nominal": 1e5}, "do not suit ring"),
        ({"lines.0.to": 4}, "lines.0: ring has no branch between the buses 2 and 4"),
        ({"ramp": 0.1}, "ramp: is for a network's own generators, with device_limits on"),
        ({"horizon": 7}, "beyond a day's 6 steps"),
    ],
)
def test_bad_input_is_named(small, tmp_path, settings, message):
    with pytest.raises(dopf.InputError, match=message):
        dopf.run("robust-dispatch", small | settings, out=tmp_path / "run")


def test_an_infeasible_case_is_named(small, tmp_path):
    tight = {"risk": {"form": "constraint"}, "experiments": {}, "lines.0.limit": 1.0}
    with pytest.raises(dopf.NoSolutionError, match=r"gaussian, on ring: .*infeasible"):
        dopf.run("robust-dispatch", small | tight | {"device_limits": True}, out=tmp_path / "run")


def test_a_networks_own_generators_can_ramp(small):
    case = dopf.load_case("robust-dispatch", small | {"device_limits": True, "ramp": 0.1})
    units = case.task.devices.groups[0]
    assert case.test.episodic and units.ramp.tolist() == [15, 12]
    assert (units.rating.p_min <= units.initial).all() and units.initial.sum() > 100
    assert (units.initial <= units.rating.p_max).all()
