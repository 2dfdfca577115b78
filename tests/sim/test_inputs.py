"""Data and arguments as users give them: what is refused, what is doubted, and what must pass."""

import jax
import numpy as np
import pandas as pd
import pytest

import dopf
from dopf import memory, parallel
from dopf.sim.arguments import as_dataset
from dopf.sim.overlap import repeated, shared_rows
from tests import feeder

pytestmark = pytest.mark.filterwarnings("error::dopf.InputWarning")


def read(frame):
    return dopf.Dataset.of(feeder.task(), frame)


def with_cell(name, usual, value):
    frame = pd.DataFrame({name: usual * (1 + 0.3 * np.sin(np.arange(100)))})
    frame.iloc[41] = value
    return frame


@pytest.mark.parametrize("marker", [-99, -999, -999.9, -9999, 9999, 99999, 1e20])
@pytest.mark.parametrize("name", ["load", "p_4", "q_4", "available_4"])
def test_a_marker_is_refused(name, marker):
    with pytest.raises(dopf.InputError, match=f"'{name}', data row 42: .*`missing`"):
        read(with_cell(name, 0.5, marker))


@pytest.mark.parametrize(
    ("name", "usual", "value"),
    [
        ("price", 50, -999),
        ("price", 50, 9999),
        ("price", 50, 3e6),
        ("load", 1, 70),
        ("p_4", 1, -40),
    ],
)
def test_a_doubtful_cell_is_named_and_kept(name, usual, value):
    with pytest.warns(dopf.InputWarning, match=f"'{name}', data row 42: {value:.0f} "):
        assert read(with_cell(name, usual, value)).values[41, 0] == value


@pytest.mark.parametrize(
    ("name", "usual", "value"),
    [
        *(("price", 30, value) for value in (99, 999.99, 9000, 16600, -500)),
        ("p_4", 0.3, -0.9),
        ("p_4", 5e-5, 0.009),
        ("p_4", 900, 999),
    ],
)
def test_real_extremes_pass(name, usual, value):
    assert read(with_cell(name, usual, value)).values[41, 0] == value


def test_the_built_in_series_pass():
    for name in ("simbench", "nl-prices"):
        assert len(read(name)) > 30_000


def test_the_reference_loads_pass(reference_data):
    for folder in (reference_data / "ieee37", reference_data / "solar33"):
        task = dopf.Task.of(dopf.read_network(folder / "feeder.m"))
        train, test = (dopf.Dataset.of(task, folder / name) for name in ("train.csv", "test.csv"))
        assert shared_rows(train, test) == 0
    for path in reference_data.glob("opendss/LVTestCase/Daily*/*.txt"):
        read(pd.DataFrame({"load": np.loadtxt(path)}))


def test_markers_are_found_in_episodes_and_signals():
    episodes = feeder.data()[np.arange(240).reshape(4, 60)]
    episodes.load_p[1, 2, 3] = -999
    with pytest.raises(dopf.InputError, match=r"load_p\[3\]', data row 63: -999"):
        dopf.Dataset.of_episodes(episodes, step=10)
    with pytest.raises(dopf.InputError, match=r"wind\[0\]', data row 240: -999"):
        feeder.data().with_signals(wind=[1.0] * 239 + [-999])


@pytest.mark.parametrize(
    ("name", "meant"),
    {
        "laod": "load",
        " load": "load",
        "Load 2": "load_2",
        "Price": "price",
        "price (EUR/MWh)": "price",
        "p3": "p_3",
        "Qd_3": "q_3",
        "avail_4": "available_4",
    }.items(),
)
def test_a_near_miss_is_named(name, meant):
    with pytest.warns(dopf.InputWarning) as caught:
        read(feeder.frame().assign(**{name: 1.0}))
    assert f"'{name}' to be '{meant}'" in str(caught[0].message)


def test_other_columns_are_no_near_misses():
    others = ["pv", "wind", "cloud", "quality", "power", "p95", "price_forecast"]
    read(feeder.frame().assign(price=30.0, **dict.fromkeys(others, 1.0)))


COPIES = {
    "slice": lambda x: x.iloc[100:160],
    "three rows": lambda x: x.iloc[[3, 50, 200]].reset_index(drop=True),
    "shifted": lambda x: x.shift(freq="400D").iloc[:, ::-1],
    "shuffled": lambda x: x.sample(80, random_state=0).reset_index(drop=True),
    "rounded": lambda x: x.round(4).reset_index(drop=True),
    "averaged": lambda x: x.resample("1min").mean(),
    "thinned": lambda x: x.iloc[::5],
    "one column": lambda x: x[["p_4"]].sample(frac=1, random_state=0).reset_index(drop=True),
}


@pytest.mark.parametrize("copy", COPIES.values(), ids=COPIES)
def test_a_copy_is_found_and_fresh_rows_are_not(copy):
    taken = read(copy(feeder.frame()))
    assert shared_rows(feeder.data(), taken) == len(taken)
    assert shared_rows(taken, feeder.data()) >= len(taken)
    assert shared_rows(feeder.data(1), taken) == 0


@pytest.mark.parametrize("decimals", [1, 2, 4])
@pytest.mark.parametrize("columns", [["pv"], ["load_4"], ["load_1", "pv"]])
def test_rows_that_coincide_are_no_copy(columns, decimals):
    year = dopf.read_series("simbench")[columns].round(decimals)
    known, new = year.iloc[9000:18000], year.iloc[18000:20000]
    assert len(new.merge(known.drop_duplicates())) > 100
    assert not repeated(known, new).any()
    assert repeated(known, known.iloc[3000:4000].reset_index(drop=True)).all()


def test_constant_series_and_ramps_are_no_copies():
    flat = feeder.frame() * 0 + 1
    assert not repeated(flat, flat).any()
    rng = np.random.default_rng(0)
    one, two = (pd.DataFrame({"load": rng.uniform(1, 4, 300).cumsum().round()}) for _ in range(2))
    assert not repeated(one, two).any()


@pytest.mark.parametrize("share", [80, -0.05])
def test_an_availability_is_a_share(share):
    def objection(match):
        """A negative one may be that of a tangent."""
        if share < 0:
            return pytest.warns(dopf.InputWarning, match=match)
        return pytest.raises(dopf.InputError, match=match)

    now = feeder.data()[0]
    for given in ([1, share], np.array([1, share]), jax.device_put(np.array([1, share])), share):
        with objection(match=f"availability.* is {share}, but"):
            dopf.Conditions(now.load_p, now.load_q, given)
    with objection(match="availability"):
        now.replace(availability=[1, share])
    mapped = jax.tree.map(lambda x: 0 * x + share, feeder.data()[np.zeros((1, 2), int)])
    with pytest.raises(dopf.InputError, match="availability"):
        dopf.Dataset.of_episodes(mapped, step=60)
    # A gradient has the same type, and so do the axes of `vmap`.
    assert (mapped.replace(load_p=now.load_p).availability == share).all()
    assert dopf.Conditions(0, None, -1).availability == -1


def test_lists_are_arrays():
    assert dopf.Dispatch([0, 1], (2, 3)).p.dtype == float
    assert dopf.Dispatch.of([[0, 1], [2, 3]]).q.tolist() == [2, 3]
    assert dopf.Conditions([[1, 2]], [[0, 0]], [[1]], {"price": [[5]]}).tariff.shape == (1, 1)
    traced = jax.eval_shape(lambda x: dopf.Dispatch([x, 0], [0, x]), 1.0)
    assert traced.p.shape == (2,)
    with pytest.raises(dopf.InputError, match="q is not an array of numbers"):
        dopf.Dispatch([0, 1], [0, [1, 2]])
    consumers = dopf.Consumers(["a"], [3], [0.2], [0.5], [1], [1], 1.0, 24)
    assert consumers.names == ("a",) and consumers.flexibility.shape == consumers.node.shape
    with pytest.raises(dopf.InputError, match=r"flexibility\[0\] is 20"):
        consumers.replace(flexibility=[20])


def test_rows_are_taken_as_numpy_takes_them():
    data = feeder.data()
    for rows in (np.arange(240) >= 237, slice(-3, None), [-3, -2, 239], range(237, 240)):
        part = data.take(rows)
        assert part.index.equals(data.index[237:]) and part.episode.tolist() == [0, 0, 0]
    assert data.take([-1, 0]).episode.tolist() == [0, 1]
    assert data.take([9, 8, 7]).step == 10
    for rows in ([240], [0.5], [True, False], "p_4"):
        with pytest.raises(dopf.InputError, match="rows must be positions"):
            data.take(rows)
    days = dopf.Dataset.of_episodes(data[np.arange(240).reshape(4, 60)], step=10)
    assert days.take(days.episodes[[2, 0]]).episodic
    assert not days.take(days.episodes[0, ::-1]).episodic


def test_evaluate_takes_frames_paths_and_slices(tmp_path):
    task, data, policy = feeder.task(), feeder.data(), dopf.Uncontrolled()
    feeder.frame().to_csv(tmp_path / "day.csv")
    cost = dopf.evaluate(task, policy, data).cost
    for given in (feeder.frame(), tmp_path / "day.csv", data[:]):
        np.testing.assert_allclose(dopf.evaluate(task, policy, given).cost, cost, atol=1e-12)
    with pytest.raises(dopf.InputError, match=r"data.take\(rows\)"):
        dopf.evaluate(task, dopf.Droop(), data[:10])
    days = dopf.Dataset.of_episodes(data[np.arange(240).reshape(4, 60)], step=10)
    again = as_dataset(task, dopf.Droop(), days[60:180])
    assert again.episodes.shape == (2, 60) and again.step == 10


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda t, d: dopf.evaluate(t, dopf.Droop, d), "the class Droop"),
        (lambda t, d: dopf.evaluate(t.network, dopf.Droop(), d), "task must be a Task"),
        (lambda t, d: dopf.evaluate(t, dopf.Droop(), d.values), "must be a DataFrame"),
        (lambda t, d: dopf.evaluate(t, dopf.Droop(), d.take([])), "has no rows"),
        (lambda t, d: dopf.rollout(t, dopf.Droop(), d), "must be Conditions"),
        (lambda t, d: dopf.rollout(t, dopf.Droop(), d[0]), "have no steps"),
        (lambda t, d: dopf.Dataset.of(t, {"load": [1, "n/a"]}), "row 2: 'n/a' is not a number"),
        (lambda t, d: d.with_signals(price=[1, 2]), "240 rows, but the signal 'price' 2"),
        (lambda t, d: dopf.train(t, feeder.controller(), d, steps=1e3), "steps must be an integer"),
        (
            lambda t, d: dopf.train(t, feeder.controller(), feeder.frame(), batch=10**12),
            "batch = 1,000,000,000,000.* GB of memory",
        ),
        (
            lambda t, d: dopf.solve_opf(t.network.replace(load_p=d[:3].load_p)),
            r"load_p has shape \(3, 6\).* for each row",
        ),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(dopf.InputError, match=message):
        call(feeder.task(), feeder.data())


def test_a_step_that_compiles_to_more_than_the_memory_is_refused(monkeypatch):
    def squared(_, batch):
        return jax.numpy.sort(batch[:, None] * batch).sum()

    for module in (memory, parallel):
        monkeypatch.setattr(module, "installed", lambda: 1e7)
    parallel.check_memory(squared, None, np.ones(700), "training")
    with pytest.raises(dopf.InputError, match="training: a batch of 5,000 needs"):
        parallel.check_memory(squared, None, np.ones(5000), "training")
