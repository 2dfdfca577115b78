import dataclasses
import json

import jax
import numpy as np
import pandas as pd
import pytest

import dopf
from dopf import parallel
from dopf.runs import pipeline, trials
from tests import cuda, days, feeder

CAUSAL = [
    "network-blind",
    "myopic",
    "forecast-mpc",
    "stochastic-program",
    "direct",
    "dual-gnn",
    "dual-gnn-tuned",
]


def write_series(path, start, count, seed):
    """Days of six steps, with an evening peak and, on the last day, a negative price."""
    rng, shape = np.random.default_rng(seed), np.tile([0.5, 0.4, 0.7, 0.8, 1, 0.6], count)
    price = 50 * shape + rng.normal(0, 5, len(shape))
    price[-5] = -20
    columns = {"load": shape * rng.uniform(0.85, 0.95, len(shape)), "price": price}
    times = pd.date_range(start, periods=len(shape), freq="4h", name="time")
    pd.DataFrame(columns, times).to_csv(path)
    return str(path)


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    (folder / "six.m").write_text(feeder.CASE)
    days.sessions().assign(energy=30.0).to_csv(folder / "sessions.csv", index=False)
    tiny = {"width": 4, "steps": 4, "batch": 4}
    return {
        "network": str(folder / "six.m"),
        "data.train": write_series(folder / "train.csv", "2024-01-01", 10, 0),
        "data.test": write_series(folder / "test.csv", "2024-01-11", 2, 1),
        "sessions.file": str(folder / "sessions.csv"),
        "devices": [{"bus": "4", "p_max": 0.5, "ramp": 0.2, "cost_p": [0, 0, 200], "cost_q": [0]}],
        "storage": [{"bus": "6", "p_max": 0.1, "q_max": 0.1, "capacity": 1, "degradation": 20}],
        "chargers": [{"bus": "3", "p_max": 0.01, "degradation": 1}],
        "consumers": [{"bus": "5"}],
        "gnn": tiny,
        "direct": tiny | {"tuning_steps": 0},
        "tuning": {"steps": 2, "batch": 2, "tolerance": 1e-7},
        "baselines.scenarios": 3,
    }


@pytest.fixture(scope="module")
def finished(settings, tmp_path_factory):
    """The run, its comparison, and the last step of fine-tuning. All is compiled already."""
    kept, compare, tuning, step = [], pipeline.compare_methods, [], parallel.over_batch

    def watched(gradient, shared, batch):
        if isinstance(batch, tuple) and isinstance(batch[0], dopf.Conditions):
            tuning.append((gradient, shared, batch))
        return step(gradient, shared, batch)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            pipeline, "compare_methods", lambda *given: kept.append(compare(*given)) or kept[0]
        )
        # Timing a single decision would compile every policy once more.
        patch.setattr(trials, "decision_timer", lambda *_: lambda: {"decision_ms": 1.0})
        patch.setattr(parallel, "over_batch", watched)
        with cuda.lowered() as seen:
            run = dopf.run("dual-gnn", settings, out=tmp_path_factory.mktemp("out") / "run")
    assert {"training DualGNN", "training Direct", "rollout DualGNN", "rollout Myopic"} <= seen
    return run, kept[0], tuning[-1]


@pytest.mark.slow
def test_a_run_has_every_policy_and_metric(finished):
    folder = finished[0].folder
    found = json.loads((folder / "results.json").read_text())["policies"]
    assert list(found) == [*CAUSAL, "hindsight"]
    best, myopic = found["hindsight"]["cost"], found["myopic"]["cost"]
    for name in set(CAUSAL) - {"myopic"}:
        share = (found[name]["cost"] - best) / (myopic - best)
        assert found[name]["regret_share"] == pytest.approx(share)
    assert found["network-blind"]["violating_days"] > 0
    assert found["dual-gnn-tuned"]["device_violation"] < 1e-7
    for name in set(CAUSAL) - {"network-blind", "direct"}:
        assert found[name]["max_violation"] <= 1e-6 and found[name]["storage_error"] < 1e-9
        assert found[name]["cost"] > found["hindsight"]["cost"]
    assert "Predicted against true prices" in (folder / "report.html").read_text()
    assert len(list(folder.rglob("hindsight-*.npz"))) == 2


@pytest.mark.slow
def test_hindsight_bounds_each_day_and_is_attained_at_positive_prices(finished):
    """The bound is the cone program's cost, and every other cost is the simulator's."""
    found = finished[1].evaluations
    bound = found["hindsight"]
    replayed = bound.per_episode(bound.records).sum(axis=1)
    assert bound.totals[0] == pytest.approx(replayed[0], rel=1e-5)
    for name in set(CAUSAL) - {"network-blind", "direct"}:
        assert (found[name].totals > bound.totals).all()


@pytest.mark.parametrize("name", CAUSAL)
@pytest.mark.slow
def test_the_future_changes_no_earlier_decision(finished, name):
    found = finished[1]
    test, before = found.case.test, found.evaluations[name]
    later = test.signals["step"] >= 3
    signals = test.signals | {"price": test.signals["price"] + 25 * later}
    for key, value in {"stay": 1, "energy": 0.01, "target": 0.05, "capacity": 0.06}.items():
        signals[f"ev_{key}"] = np.where(later, value, signals[f"ev_{key}"])
    changed = dataclasses.replace(test, values=test.values * (1 - 0.3 * later), signals=signals)
    after = dopf.evaluate(found.case.task, found.policies[name], changed)
    difference = np.abs(after.dispatch.stacked - before.dispatch.stacked).max(axis=(1, 2))
    assert (difference[~later[:, 0]] == 0).all() and difference[later[:, 0]].min() > 0


@pytest.mark.parametrize("name", CAUSAL)
@pytest.mark.slow
def test_storage_ends_the_day_where_it_began(finished, name):
    own, store = finished[1].evaluations[name], finished[1].case.task.devices.groups[1]
    p = own.per_episode(own.dispatch.p[:, 1])
    energy = 0.5 - 4 * np.cumsum(np.where(p < 0, 0.95 * p, p / 0.95), axis=1)
    assert energy.min() >= -1e-9 and energy.max() <= store.capacity + 1e-9
    np.testing.assert_allclose(energy[:, -1], 0.5, atol=1e-9)


@pytest.mark.slow
def test_the_gradient_of_a_day_matches_finite_differences(finished):
    """Fine-tuning's own compiled step, through the stages, the prices fed back and the states."""
    gradient, (variables, *shared), batch = finished[2]
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: rng.normal(size=x.shape), variables)

    def at(step):
        moved = jax.tree.map(lambda x, d: x + (0.1 + step) * d, variables, direction)
        return parallel.over_batch(gradient, (moved, *shared), batch)

    exact = sum(map(np.vdot, *map(jax.tree.leaves, (at(0.0)[0], direction))))
    numeric = float(at(1e-3)[1]["cost"] - at(-1e-3)[1]["cost"]) / 2e-3
    assert exact == pytest.approx(numeric, rel=0.02) and abs(exact) > 1e-3


@pytest.mark.slow
def test_a_stored_policy_is_the_trained_one(finished):
    pair = finished[0].load("dual-gnn-tuned")[1], finished[1].policies["dual-gnn-tuned"]
    for leaves in zip(*map(jax.tree.leaves, pair), strict=True):
        np.testing.assert_array_equal(*leaves)


def test_the_built_in_case():
    case = dopf.load_case("dual-gnn")
    assert case.train.episodes.shape == (256, 24) and case.test.episodes.shape == (30, 24)
    assert case.train.index[-1] < case.validation.index[-1] < case.test.index[0]
    kinds = [type(group) for group in case.task.devices.groups]
    assert kinds == [dopf.Ramping, dopf.Storage, dopf.Chargers, dopf.Consumers]
    assert {"pv", "wind"} < set(case.task.devices.profiles)


def test_placed_resources_cost_the_same_at_any_step(settings):
    own = {key: value for key, value in settings.items() if not isinstance(value, list)}
    costs = []
    for step in "4h", "8h":
        periods = {f"data.{name}.step": step for name in ("train", "test")}
        case = dopf.load_case("dual-gnn", own | periods | {"storage": []})
        devices, steps = case.task.devices, case.test.episodes.shape[1]
        assert [type(group) for group in devices.groups] == [
            dopf.Inverters,
            dopf.Chargers,
            dopf.Consumers,
        ]
        held = dopf.Dispatch.of(np.full((2, devices.size), 0.01))
        costs.append(steps * np.asarray(devices.cost(held, case.test[0])))
    np.testing.assert_allclose(*costs)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data.test": "simbench"}, "has no column 'price'"),
        ({"chargers": []}, "lists no `chargers`"),
    ],
)
def test_what_cannot_be_run_is_refused(settings, changes, cause):
    with pytest.raises(dopf.InputError, match=cause):
        dopf.load_case("dual-gnn", settings | changes)
