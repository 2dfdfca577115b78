import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import dopf
from dopf.sim.gym import gym_env, gym_vector_env
from tests import bed, days, feeder


def plain():
    task = feeder.task().quick()
    return task, dopf.Dataset.of(task, feeder.frame())


TASKS = {
    "management": lambda: (bed.case().task.quick(), None),
    "inverters": plain,
    "fleet": lambda: (days.task(), days.data()),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", TASKS)
def test_gymnasiums_checker_passes(name):
    env = gym_env(*TASKS[name](), steps=6)
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    ends = [env.step(env.action_space.sample())[2:4] for _ in range(6)]
    assert ends == [(False, False)] * 5 + [(name == "fleet", name != "fleet")]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.sample())


def test_a_vector_earns_what_evaluate_does_and_resets_itself():
    task, data = bed.case().task, bed.case().validation
    data = data.take(data.episodes[data[data.episodes].availability.mean(axis=(1, 2)).argmax()])
    expected = dopf.evaluate(task, dopf.Uncontrolled(), data)
    env = gymnasium.wrappers.vector.RecordEpisodeStatistics(
        gym_vector_env(task.quick(), data, num_envs=2)
    )
    first, _ = env.reset(seed=0)
    actions = np.array([[1, 0, -1, -1], [-1, 0, 1, -1]])
    *_, truncated, info = [env.step(actions) for _ in range(8)][-1]
    assert truncated.all() and expected.penalty.sum() > 0
    total = expected.cost.sum() + expected.penalty.sum()
    assert info["episode"]["r"][0] == pytest.approx(-total) and info["penalty"][1] == 0
    again, reward, *_ = env.step(actions)
    assert not reward.any() and np.array_equal(again, first) and again in env.observation_space


def test_what_cannot_make_episodes_is_refused():
    task, data = plain()
    with pytest.raises(dopf.InputError, match="give it a Dataset"):
        gym_env(task)
    with pytest.raises(dopf.InputError, match="fewer `steps`"):
        gym_env(days.task(), days.data(), steps=len(data))


def test_without_the_extra_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(dopf.InputError, match=r"pip install .*gym"):
        gym_env(*plain())
