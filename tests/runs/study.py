"""A tiny study on the six-bus feeder, and the command that runs it in a process of its own."""

import json
import subprocess
import sys

import pandas as pd

from tests import feeder

HOSTILE = "=<b>$x^$"
CONFIG = f"""
study = "local-feedback"
network = "six.m"
devices = [
    {{ bus = 4, p_max = 0.6, q_max = 0.4, name = "{HOSTILE}", additional = true }},
    {{ bus = 6, p_max = 0.6, q_max = 0.4, additional = true }},
]
data = {{ train = "train.csv", test = "test.csv" }}
training = {{ steps = 300, batch = 16, horizon = 1, learning_rate = 0.02 }}
controller = {{ hidden = [4] }}
"""


def write(folder):
    """Its test data is three short episodes."""
    (folder / "six.m").write_text(feeder.CASE)
    (folder / "study.toml").write_text(CONFIG)
    feeder.frame().to_csv(folder / "train.csv")
    days = [feeder.frame(12, seed, f"2024-02-0{seed}") for seed in (1, 2, 3)]
    pd.concat(days).to_csv(folder / "test.csv")
    return folder / "study.toml"


def start(folder, *arguments, settings=()):
    options = [word for setting in settings for word in ("--set", setting)]
    return python(folder, "-m", "dopf", *arguments, *options)


def python(folder, *arguments):
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=folder,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(*processes):
    """What the last one printed."""
    try:
        for process in processes:
            printed, errors = process.communicate(timeout=600)
            assert process.returncode == 0, errors
    finally:
        for process in processes:
            process.kill()
    return printed


def scores(run):
    policies = json.loads((run / "results.json").read_text())["policies"]
    return {
        f"{name} {key}": row[key] for name, row in policies.items() for key in ("cost", "violation")
    }
