"""Training as a config's `training` says."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.errors import InputError
from dopf.flow import FlowModel
from dopf.learn.constraints import ChanceConstraint
from dopf.learn.trainer import train
from dopf.sim.blackbox import with_simulator
from dopf.sim.policy import Policy
from dopf.sim.task import Task
from dopf.studies.case import Case
from dopf.studies.imports import import_named
from dopf.studies.plan import Job


def training_task(case: Case) -> Task:
    """The task that policies are trained on. They are always evaluated on the AC flow."""
    task, settings = case.task, case.config.training
    if settings.simulator is None:
        if settings.model == "ac":
            return task
        return task.replace(model=FlowModel.of(task.network, settings.model))
    if type(task) is not Task or settings.model != "ac":
        raise InputError(
            "training.simulator needs the plain task, with neither `continuous` nor training.model"
        )
    if settings.simulator != "opendss":
        return with_simulator(task, import_named(settings.simulator, "training.simulator"))
    from dopf.io.networks import network_path
    from dopf.io.opendss import OpenDSSSimulator

    path = network_path(case.config.network)
    if path.suffix.lower() != ".dss":
        raise InputError(f"{path}: training.simulator = 'opendss' needs an OpenDSS network")
    return with_simulator(task, OpenDSSSimulator(path, control_load=case.config.control_load))


def fit(case: Case, task: Task, policy: Policy, job: Job, **options: Any) -> Policy:
    """`train` as the config says."""
    settings = case.config.training
    width = None if settings.lambda_ == "learned" else settings.lambda_
    beta = None if settings.beta == "auto" else settings.beta
    options.setdefault("constraint", ChanceConstraint(beta, width))
    options |= settings.model_dump(include={"steps", "batch", "horizon", "learning_rate", "jitter"})

    def trainer(task: Task, policy: Policy) -> Policy:
        return train(task, policy, case.train, **options, **job.options).policy

    return in_precision(settings.precision, trainer, task, policy)


def in_precision(
    precision: str, trainer: Callable[[Any, Any], Policy], task: Task, policy: Policy
) -> Policy:
    """``trainer(task, policy)`` in float32 if that is asked for. The result is in float64."""
    if precision == "float64":
        return trainer(task, policy)
    with jax.enable_x64(False):
        task, single = jax.device_put(jax.device_get((task, policy)))
        fresh = Task.of(task.network, task.devices, task.model.method)  # type: ignore[arg-type]
        task = task.replace(model=fresh.model, ratings=fresh.ratings)
        trained = nnx.state(trainer(task, single), nnx.Param)
    graph, params, *rest = nnx.split(policy, nnx.Param, ...)
    trained = jax.tree.map(lambda a, b: jax.device_put(np.asarray(b, a.dtype)), params, trained)
    return nnx.merge(graph, trained, *rest, copy=True)
