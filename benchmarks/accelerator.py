"""The power flow, the native layer and training on JAX's default device, beside the CPU.

python benchmarks/accelerator.py [--batch N] [--precision float32|float64]

Without an accelerator, both columns are the CPU.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import timing
from flax import nnx

import dopf

STEPS = 50


def workloads(case: dopf.Case, batch: int) -> dict[str, Callable[[], Any]]:
    """Each is for ``batch`` samples, with its arrays on the default device."""
    task = case.task
    rows = np.linspace(0, len(case.train) - 1, batch).astype(int)
    conditions = jax.device_put(case.train[rows])
    limits = task.devices.limits(conditions)
    full = dopf.Dispatch(limits.p_max, 0 * limits.p_max)
    sweep, zbus = (dopf.Task.of(task.network, task.devices, name) for name in ("sweep", "zbus"))
    flow, layer = jax.jit(dopf.Task.flow), task.layer()
    policy = dopf.LocalFeedback(task, case.train, rngs=nnx.Rngs(0))
    return {
        "flow, sweep": lambda: flow(sweep, full, conditions),
        "flow, zbus": lambda: flow(zbus, full, conditions),
        "projection": lambda: layer.project(full, conditions),
        f"{STEPS} training steps": lambda: (
            dopf.train(zbus, policy, case.train, steps=STEPS, batch=batch).history
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=4096)
    parser.add_argument("--precision", choices=["float32", "float64"], default="float32")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.precision == "float64")
    devices, times = (jax.devices()[0], jax.devices("cpu")[0]), []
    for device in devices:
        with jax.default_device(device):
            times.append(timing.compare(workloads(dopf.load_case("safe-proxy"), options.batch), 3))
    print(f"{timing.setting()}; case33bw, batch {options.batch}, {options.precision}\n")
    own, cpu = times
    rows = [(k, 1e3 * own[k].wall, 1e3 * cpu[k].wall, cpu[k].wall / own[k].wall) for k in own]
    print(timing.table(["", f"{devices[0].device_kind}, ms", "CPU, ms", "ratio"], rows))


if __name__ == "__main__":
    main()
