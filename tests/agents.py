"""The six-bus feeder with two generators and three chargers, as the study `consensus` reads it."""

import functools
import tempfile
from pathlib import Path

import jax
import pandas as pd

import dopf
from dopf.layers.consensus.local import Stays
from dopf.opf.central import solve_central
from dopf.policies.coordinated import coupled_problem
from tests import feeder

#: The generators cost more than the source, so they run only to hold the lower voltage limit.
CONFIG = """
study = "consensus"
network = "six.m"
devices = [
    { bus = 4, name = "east", p_max = 0.6, q_max = 0.1, cost_p = [0, 65, 50], cost_q = [0, 0, 12] },
    { bus = 6, name = "west", p_max = 0.6, q_max = 0.1, cost_p = [0, 70, 50], cost_q = [0, 0, 12] },
]
data = { train = "train.csv", test = "test.csv" }
sessions = { file = "sessions.csv", vehicles = 5 }
vehicles = { count = 3, power = 0.03, degradation = 20 }
weights = { voltage = 50 }
"""
SESSIONS = """arrival,departure,kWh
2024-01-0{0} 00:00,2024-01-0{0} 12:00,30
2024-01-0{0} 04:00,2024-01-0{0} 20:00,50
2024-01-0{0} 08:00,2024-01-0{0} 23:59,40
2024-01-0{0} 12:00,2024-01-0{0} 23:59,20
"""


def write(folder):
    """The config's path, with its files beside it."""
    day = {"load": [0.5, 0.7, 1.2, 1.4, 1.0, 0.6], "price": [20.0, 24, 45, 50, 38, 30]}
    for name, first, level in ("train", 1, 0.95), ("test", 3, 1.0):
        times = pd.date_range(f"2024-01-0{first}", periods=12, freq="4h", name="time")
        days = pd.concat([level * pd.DataFrame(day), 1.05 * level * pd.DataFrame(day)])
        days.set_axis(times).to_csv(folder / f"{name}.csv")
    header, rows = SESSIONS.split("\n", 1)
    texts = {"six.m": feeder.CASE, "study.toml": CONFIG}
    texts["sessions.csv"] = f"{header}\n" + "".join(rows.format(day) for day in range(1, 5))
    for name, text in texts.items():
        (folder / name).write_text(text)
    return folder / "study.toml"


@functools.cache
def case():
    with tempfile.TemporaryDirectory() as folder:
        return dopf.load_case(write(Path(folder)))


def day():
    return case().test[case().test.episodes[0]]


@functools.cache
def problem():
    return jax.device_get(coupled_problem(case().task, day()))


def stays(problem):
    """Those of the three chargers."""
    return jax.device_get(Stays.of(problem.dynamics, 2))


def over_stays(stays, values):
    """At each step, the sum of some values (chargers, steps) over its stay."""
    return ((stays.arrival[:, :, None] == stays.arrival[:, None]) * values[:, None]).sum(-1)


def with_limits(problem, **sides):
    return problem.replace(rows=problem.rows.replace(**sides))


@functools.cache
def central():
    return solve_central(problem())
