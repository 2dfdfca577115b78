"""Training as a config's `training` says."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.cases.case import Case
from dopf.errors import InputError
from dopf.flow import FlowModel
from dopf.grid import Network
from dopf.learn.constraints import ChanceConstraint
from dopf.learn.management import train_management
from dopf.learn.sampling import in_stretches
from dopf.learn.trainer import train
from dopf.methods.base import LONG_DAY, Job, is_large, on_test_bed
from dopf.methods.imports import import_named
from dopf.pytree import Array
from dopf.sim.blackbox import with_simulator
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.task import Task


def training_task(case: Case) -> Task:
    """The task that policies are trained on. They are always evaluated on the AC flow."""
    settings = case.config.training
    return case.shared((settings.model, settings.simulator), lambda: _training_task(case))


def _training_task(case: Case) -> Task:
    task, settings = case.task, case.config.training
    if settings.simulator is None:
        if settings.model == "ac":
            return task
        return task.replace(model=FlowModel.of(task.network, settings.model))
    if settings.model != "ac":
        raise InputError(
            "training.simulator answers in place of the flow; leave out training.model"
        )
    if settings.simulator != "opendss":
        return with_simulator(task, import_named(settings.simulator, "training.simulator"))
    from dopf.io.networks import network_path
    from dopf.io.opendss import OpenDSSSimulator

    path = network_path(case.config.network)
    if path.suffix.lower() != ".dss":
        raise InputError(f"{path}: training.simulator = 'opendss' needs an OpenDSS network")
    simulator = OpenDSSSimulator(path, control_load=case.config.control_load)
    own, network = simulator.network, task.network
    if not np.allclose([own.load_p, own.load_q], [network.load_p, network.load_q]):
        raise InputError(
            f"{path}: training.simulator = 'opendss' cannot take over units that are in delta or "
            "not of constant power"
        )
    # The script's own output of the generators that have become devices is taken out.
    extra_p, extra_q = _generation(network) - _generation(own)

    def answer(load_p: Array, load_q: Array, p: Array, q: Array) -> Array:
        return simulator(load_p, load_q, p + extra_p, q + extra_q)

    return with_simulator(task, answer)


def _generation(network: Network) -> Array:
    """(2, nodes): the MW and Mvar of the network's generators."""
    units = network.generators
    return np.array([np.bincount(units.node, x, network.size) for x in (units.p, units.q)])


def stretches(case: Case, data: Dataset) -> Dataset:
    """The data for a policy that needs no whole days, where those are long or the network large."""
    return in_stretches(case.task, data, 0 if is_large(case) else LONG_DAY)


def fit(case: Case, policy: Policy, job: Job, **options: Any) -> Policy:
    """Train through the closed loop as the config says, but for `train`'s given ``options``."""
    settings, task = case.config.training, training_task(case)
    given = settings.model_dump(include={"steps", "batch", "horizon", "learning_rate"})
    given |= job.options
    width = None if settings.lambda_ == "learned" else settings.lambda_
    constraint = ChanceConstraint(None if settings.beta == "auto" else settings.beta, width)

    def trainer(task: Any, policy: Policy) -> Policy:
        if on_test_bed(case):
            return train_management(task, policy, case.validation, **given).policy
        usual = {"data": case.train, "constraint": constraint, "jitter": settings.jitter}
        return train(task, policy, **given | usual | options).policy

    return in_precision(settings.precision, trainer, task, policy)


def with_new_flow(task: Task) -> Task:
    """The task with its power flow prepared again, in the precision that is in force."""
    fresh = Task.of(task.network, task.devices, task.model.method)  # type: ignore[arg-type]
    return task.replace(model=fresh.model, ratings=fresh.ratings)


def in_precision(
    precision: str, trainer: Callable[[Any, Any], Policy], task: Task, policy: Policy
) -> Policy:
    """``trainer(task, policy)`` in float32 if that is asked for. The result is in float64."""
    if precision == "float64":
        return trainer(task, policy)
    with jax.enable_x64(False):
        task, single = jax.device_put(jax.device_get((task, policy)))
        trained = nnx.state(trainer(with_new_flow(task), single), nnx.Param)
    graph, params, *rest = nnx.split(policy, nnx.Param, ...)
    trained = jax.tree.map(lambda a, b: jax.device_put(np.asarray(b, a.dtype)), params, trained)
    return nnx.merge(graph, trained, *rest, copy=True)
