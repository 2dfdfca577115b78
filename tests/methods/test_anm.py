import re

import numpy as np
import pandas as pd
import pytest
from flax import nnx

import dopf
from dopf.cases.testbed import read_bed
from dopf.learn.management import train_management
from dopf.policies.lookahead import Lookahead
from dopf.policies.management import NeuralManagement
from dopf.report.returns import activations
from dopf.runs.config import load_config
from tests import bed, cuda, feeder

TRAINING = {"steps": 150, "batch": 16, "horizon": 8, "learning_rate": 0.02}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return bed.write(tmp_path_factory.mktemp("beds") / "four")


@pytest.fixture(scope="module")
def measured(folder):
    rng, times = np.random.default_rng(0), pd.date_range("2024-03-01", periods=480, freq="15min")
    ranges = {"wind_speed": (3, 11), "irradiance": (0, 400), "load": (0.2, 0.8), "p_4": (0.3, 1)}
    frame = pd.DataFrame({name: rng.uniform(*x, 480) for name, x in ranges.items()}, times)
    frame.rename_axis("time").to_csv(folder.parent / "measured.csv")
    return frame, folder.parent / "measured.csv"


def discounted_by_hand(table, runs):
    """Each run's discounted cost and penalty, from its dispatch file and a power flow in NumPy."""
    given, ybus = runs[runs.episodes], bed.admittance()
    power = (table["p_mw"] + 1j * table["q_mvar"]).to_numpy().reshape(2, 8, 3)
    injected = power @ np.eye(4)[table["bus"][:3] - 1] - given.load_p - 1j * given.load_q
    v = np.full((2, 8, 4), bed.SLACK, complex)
    for _ in range(50):
        current = np.conj(injected / bed.BASE / v)[..., 1:] - ybus[1:, 0] * bed.SLACK
        v[..., 1:] = current @ np.linalg.inv(ybus[1:, 1:]).T
    losses = bed.BASE * np.sum(v * np.conj(v @ ybus.T), axis=-1).real
    curtailed = 8 * given.availability[..., 0] - power[..., 0].real
    fees = np.isclose(power[..., 1:].real, [signal[0] for signal in bed.SIGNALS]) @ bed.FEES
    cost = given.signals["curtailment_price"][..., 0] * (curtailed + losses) / 4 + fees
    excess = np.abs(abs(v) - np.clip(abs(v), bed.LOW, bed.HIGH)).sum(axis=-1)
    for ends, rating, matrix in bed.two_ports():
        excess += np.maximum(abs(v[..., ends] @ matrix.T).max(axis=-1) - rating, 0)
    return np.stack([cost, 1e4 * excess]) @ 0.99 ** np.arange(8)


def test_a_run_from_end_to_end(tmp_path):
    folder = bed.write(tmp_path / "four", gmm_wind=("0.95", "0.2"))  # gusts, so that foresight pays
    settings = {"network": folder, "lookahead.horizon": 3, "training": TRAINING | {"hidden": [8]}}
    with cuda.lowered() as seen:
        run = dopf.run("anm", settings | bed.SMALL, out=tmp_path / "run")
    assert {"training NeuralManagement", "rollout NeuralManagement"} <= seen
    found = run.results["policies"]
    assert list(found) == ["none", "lookahead-1", "lookahead-3", "learned", "perfect-forecast"]
    runs = dopf.load_case("anm", settings | bed.SMALL).test
    assert found["none"]["return_penalty"] > 0
    for name, row in found.items():
        cost, penalty = discounted_by_hand(pd.read_csv(run.folder / f"dispatch/{name}.csv"), runs)
        np.testing.assert_allclose(row["returns"], -cost - penalty, rtol=1e-5)
        reported = [row[key] for key in ("return", "return_cost", "return_penalty", "return_se")]
        parts = -np.mean(cost + penalty), cost.mean(), penalty.mean(), np.ptp(cost + penalty) / 2
        np.testing.assert_allclose(reported, parts, rtol=1e-5, atol=1e-4)
        assert name == "none" or row["ahead_of"]["none"]["mean"] > 0
    best = found["perfect-forecast"]
    assert best["return_penalty"] == 0 and best["solves"] > 0 and best["fallbacks"] == 0
    assert all(best["ahead_of"][f"lookahead-{count}"]["mean"] > 0 for count in (1, 3))
    assert "A run of lookahead-3" in (run.folder / "report.html").read_text()
    assert len(pd.read_csv(run.folder / "dispatch/learned.csv")) == 2 * 8 * 3


def test_training_learns_which_service_pays():
    """With a price that saws up and down, shifting load to the dear steps saves curtailment."""
    case = bed.case()
    model = case.task.injections
    gale = model.wind.replace(mean=model.wind.mean + 6)
    price = np.where(np.arange(96) % 2, 6.0, 60.0)
    loads = case.task.loads.replace(fee=np.array([0.4, 30.0]))
    fleet = case.task.devices.replace(groups=(case.task.plants, loads))
    task = case.task.replace(injections=model.replace(wind=gale, price=price), devices=fleet)
    data = dopf.Dataset.of_episodes(task.sample(nnx.Rngs(5)(), 8, (64,)), step=900)
    policy = NeuralManagement(task, data, rngs=nnx.Rngs(0), hidden=(8,))
    trained = train_management(task, policy, **TRAINING | {"steps": 400}).policy
    activated = activations(task, dopf.evaluate(task, trained, data))[data.episodes]
    dear = data[data.episodes].signals["curtailment_price"][..., 0] > 10
    assert set(np.unique(activated)) == {0, 1} and not activated[..., 1].any()
    assert activated[dear, 0].mean() > 0.3 and activated[~dear, 0].mean() < 0.02


def test_a_lookahead_decides_alike_whatever_comes_true():
    task, data = bed.case().task, bed.case().validation
    windy = data[data.episodes[data[data.episodes].availability.mean(axis=(1, 2)).argmax(), :1]]
    calm = windy.replace(availability=0 * windy.availability, load_p=2 * windy.load_p)
    policy = Lookahead(task, horizon=3)
    one, other = (task.advance(policy, task.reset(policy), x[0]) for x in (windy, calm))
    np.testing.assert_array_equal(one.setpoint.stacked, other.setpoint.stacked)
    assert other.output.p[0] == 0 < one.output.p[0] == one.setpoint.p[0] < 8


def test_own_series_are_fitted_and_replayed(folder, measured):
    frame, path = measured
    settings = {"network": folder, "data.train": path, "data.test": path}
    settings |= {"processes.sun.components": 1, "processes.load": {"history": 1, "components": 2}}
    with pytest.warns(dopf.InputWarning, match="optimistic"):
        case = dopf.load_case("anm", settings | bed.SMALL)
    assert case.config.processes.wind.components == 1
    assert "wind (1, 1) is fitted to" in case.notes[1]
    run, rows = case.test[:8], frame.iloc[1:9]
    np.testing.assert_allclose(run.availability[:, 0], (rows.wind_speed - 2) / 10)
    np.testing.assert_allclose(run.load_p[:, 2], 2 * rows.load)
    np.testing.assert_allclose(run.load_p[:, 3], rows.p_4 - rows.irradiance / 1000)


def test_a_plain_network_is_made_a_bed(tmp_path):
    (tmp_path / "six.m").write_text(feeder.CASE)
    made = read_bed(load_config("anm", {"network": tmp_path / "six.m", "voltage.max": 1.02}))
    assert made.plants.node.tolist() == [3, 5] and made.services.size == 4
    assert made.load_at[0].sum() == pytest.approx(1.1) and made.network.v_max[1] == 1.02
    np.testing.assert_allclose(made.services.signal.sum(axis=1), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"network": "anm6"}, "there are anm33, anm5, anm77"),
        ({"devices": [{"bus": 2, "p_max": 1}]}, "folder describes its devices"),
        ({"lookahead.loss_scale": 2}, "only with the model 'misocp'"),
        ({"processes.wind.history": 2}, "the test bed brings this process"),
        ({"processes.choose": "abc"}, "several orders"),
        ({"data.validation": "simbench"}, "validates on sampled runs"),
        ({"data.test.start": "2016-01-01"}, "takes no further keys"),
        ({"data.test": "wind-speed"}, "needs a column irradiance, load too"),
    ],
)
def test_what_would_be_ignored_is_refused(folder, settings, message):
    with pytest.raises(dopf.InputError, match=re.escape(message)):
        dopf.load_case("anm", {"network": folder} | bed.SMALL | settings)
