import types

import jax
import numpy as np
import pandas as pd
import pytest
from flax import nnx

import dopf
from dopf.learn.constraints import cost_range
from dopf.learn.sampling import Sampler
from dopf.learn.trainer import Lagrangian
from tests import feeder
from tests.compiles import compilations
from tests.contraction import measured_contraction

CONSTRAINT = dopf.ChanceConstraint(beta=0.1, lambda_=1e-3)


def train(policy=None, data=None, **options):
    options = {"constraint": CONSTRAINT, "steps": 20, "batch": 16, "horizon": 1} | options
    return dopf.train(
        feeder.task(), policy or feeder.controller(), data or feeder.data(), **options
    )


def weights(policy):
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(nnx.state(policy, nnx.Param))])


def test_training_meets_the_chance_constraint_near_the_optimal_cost():
    task, unseen = feeder.task(), feeder.data(seed=1)
    training = train(
        steps=1200, learning_rate=1e-2, watch=lambda p: {"factor": float(p.gains().factor)}
    )
    learned = dopf.evaluate(task, training.policy, unseen)
    rows = np.arange(10, 240, 10)
    best = dopf.IpoptSolver(task.network, task.devices).solve(unseen[rows]).objective
    assert dopf.evaluate(task, dopf.Uncontrolled(), unseen).violation.mean() > 0.02
    assert np.mean(learned.violation[10:] > 0) <= 0.1
    assert learned.cost[rows].sum() < 1.1 * best.sum()
    measured = measured_contraction(task, training.policy, feeder.data())
    assert training.history[-1]["factor"] == pytest.approx(measured, rel=1e-3)
    # Had training gone on to far larger gains, the loop would still contract.
    training.policy.log_gain[...] += 1.0
    assert measured < measured_contraction(task, training.policy, feeder.data()) <= 0.9


def test_the_seed_decides_the_result():
    start = feeder.controller()
    first, again, other = (weights(train(start, seed=seed).policy) for seed in (0, 0, 1))
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()
    np.testing.assert_array_equal(weights(start), weights(feeder.controller()))


def test_interrupted_training_resumes_to_the_same_result(tmp_path):
    seen = []

    def interrupt(policy):
        seen.append(None)
        if len(seen) == 7:
            raise KeyboardInterrupt
        return {}

    path = tmp_path / "training.npz"
    with pytest.raises(KeyboardInterrupt):
        train(checkpoint=path, watch=interrupt)
    resumed, whole = train(checkpoint=path, watch=interrupt), train()
    assert len(seen) < 7 + 20
    np.testing.assert_array_equal(weights(resumed.policy), weights(whole.policy))
    assert resumed.history == whole.history
    assert pd.read_json(path.with_suffix(".jsonl"), lines=True)["step"].tolist() == list(
        range(1, 21)
    )
    with pytest.raises(dopf.InputError, match="other settings"):
        train(checkpoint=path, steps=30)


def test_validation_keeps_the_weights_that_score_best():
    kept = []

    def keep(policy):
        kept.append(weights(policy))
        return {}

    training = train(validation=feeder.data(seed=1), learning_rate=0.5, watch=keep)
    scores = [record.get("validation", np.inf) for record in training.history]
    assert np.argmin(scores) < len(scores) - 1
    np.testing.assert_array_equal(weights(training.policy), kept[np.argmin(scores)])


def test_priced_days_set_the_cost_range_and_the_jitter():
    task, hours = feeder.task(), np.arange(96)
    swing, days = (
        np.sin(2 * np.pi * hours / 24),
        np.repeat([[1, 1], [1, -1], [-1, 1], [-1, -1]], 24, 0),
    )
    loads = 0.3 + 0.1 * swing[:, None] + days * [0.05, 0.01]
    columns = {"p_4": loads[:, 0], "p_6": loads[:, 1], "price": 50 + 20 * days[:, 1]}
    frame = pd.DataFrame(columns, pd.date_range("2024-01-01", periods=96, freq="h"))
    data = dopf.Dataset.of(task, frame).in_days()
    np.testing.assert_allclose(Sampler.of(task, data).scatter, [0, 0.01, 0], atol=1e-12)
    assert cost_range(task, data) - cost_range(task, feeder.data()) == pytest.approx(50 * 0.6)


def test_jitter_gives_a_day_the_sessions_of_another():
    frame = feeder.frame(16).set_axis(pd.date_range("2024-01-01", periods=16, freq="6h"))
    data = dopf.Dataset.of(feeder.task(), frame).in_days()
    data = data.with_signals(ev_stay=data.episode, ev_target=data.episode, price=data.episode)
    sample, rows = Sampler.of(feeder.task(), data), np.tile(data.episodes[0], (32, 1))
    drawn = sample.conditions(np.random.default_rng(0), rows, 0.5).signals
    assert set(drawn["ev_stay"].ravel()) == {0, 1, 2, 3} and not drawn["price"].any()
    assert (drawn["ev_stay"] == drawn["ev_target"][:, :1]).all()
    assert not sample.conditions(np.random.default_rng(0), rows, 0.0).signals["ev_stay"].any()


def test_a_checkpoint_belongs_to_its_data_and_its_feeder(tmp_path):
    task, path = feeder.task(), tmp_path / "training.npz"
    train(checkpoint=path)
    with pytest.raises(dopf.InputError, match="other settings or data"):
        train(checkpoint=path, data=feeder.data(seed=1))
    moved = task.replace(devices=task.devices.replace(node=np.array([2, 5])))
    with pytest.raises(dopf.InputError, match=r"made for six, whose devices \(4, 6\)"):
        dopf.load_policy(path, feeder.controller(), moved)


def test_a_projected_policys_constraint_is_on_its_dispatch_before_the_layer():
    class Idle(dopf.Policy):
        feedback = False

        def __call__(self, task, observation):
            return dopf.Dispatch(0.0, 0.0)

    class Lift:
        def project(self, target, conditions):
            return types.SimpleNamespace(dispatch=dopf.Dispatch(target.p + 0.3, target.q + 0.2))

    @jax.jit
    def loss(both):
        batch = feeder.data()[np.arange(20, 24)[:, None]], np.ones((4, 1))
        return both.loss(feeder.task().quick(), batch, 1.0)

    bare, _ = loss(Lagrangian(Idle(), dopf.Penalty(1.0), {}))
    total, measured = loss(Lagrangian(dopf.Projected(Idle(), Lift()), dopf.Penalty(1.0), {}))
    assert measured["violation"] == 0 < bare
    assert total == pytest.approx(measured["cost"] + bare) and measured["cost"] > 0


def test_divergence_stops_training():
    policy = feeder.controller()
    policy.output.bias[...] *= np.nan
    with pytest.raises(dopf.NoSolutionError, match="diverged before step 1"):
        train(policy)


def test_a_learned_lambda_moves_to_the_value_at_risk():
    constraint = dopf.ChanceConstraint(beta=0.2, lambda_=None)
    excess, even = np.linspace(-0.1, 0.0, 1001)[:, None], np.full((1001, 1), 1 / 1001)

    def slope(width):
        duals = constraint.start(1, 1.0) | {"log_lambda": np.log([width])}
        return jax.grad(constraint.loss)(duals, excess, even, 1.0)["log_lambda"]

    assert slope(0.019) < 0 < slope(0.021)


@pytest.mark.parametrize(("excess", "sign"), [(0.01, -1), (-0.01, 1)])
def test_a_multiplier_rises_only_while_its_limit_is_broken(excess, sign):
    gradient = jax.grad(CONSTRAINT.loss)(CONSTRAINT.start(1, 1.0), np.array([[excess]]), 1.0, 1.0)
    assert np.sign(gradient["log_multiplier"]) == sign


@pytest.mark.parametrize("timed", [True, False])
def test_weighted_trajectories_have_the_mean_of_the_data(timed):
    task, frame = feeder.task(), 0.6 * feeder.frame()
    data = dopf.Dataset.of(
        task, frame if timed else frame.sample(frac=1, random_state=0).reset_index(drop=True)
    )
    rows, importance = Sampler.of(task, data)(np.random.default_rng(0), 4000, 3)
    load = data.values[rows, 0]
    assert load.mean() > 1.03 * data.values[:, 0].mean()
    assert (importance * load).mean() == pytest.approx(data.values[:, 0].mean(), rel=5e-3)
    assert 0 < np.abs(np.diff(load)).mean() < 0.1 * load.std()


def test_new_data_of_the_same_shape_compiles_nothing():
    def cost(seed):
        task, data = feeder.task(), feeder.data(seed)
        start = dopf.LocalFeedback(task, data, rngs=nnx.Rngs(seed), hidden=(4,))
        options = {"constraint": CONSTRAINT, "steps": 20, "batch": 16, "horizon": 1}
        return dopf.evaluate(task, dopf.train(task, start, data, **options).policy, data).cost.sum()

    first = cost(0)
    with compilations() as compiled:
        assert cost(1) != first
        assert compiled == []
        jax.jit(lambda x: x + 1)(0)
    assert len(compiled) == 1
