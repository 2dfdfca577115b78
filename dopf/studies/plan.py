"""What a study asks for: its policies, how each is fitted, and what else to measure."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.errors import InputError
from dopf.flow import FlowModel
from dopf.learn.constraints import ChanceConstraint
from dopf.learn.trainer import train
from dopf.policies.projected import Projected
from dopf.sim.batches import BATCH
from dopf.sim.blackbox import with_simulator
from dopf.sim.dataset import Dataset
from dopf.sim.evaluation import Evaluation
from dopf.sim.policy import Policy
from dopf.sim.rollout import rollout
from dopf.sim.task import Task
from dopf.studies.case import Case, read_case
from dopf.studies.imports import import_named
from dopf.studies.schema import OwnPolicy


@dataclasses.dataclass(frozen=True)
class Job:
    """One fitting of one policy."""

    label: str
    seed: int
    checkpoint: Path  #: an .npz file; caches may go beside it
    #: Another policy of the plan, fitted with the same seed. It is fitted now if it has not been.
    fitted: Callable[[str], Any]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that every trainer takes."""
        return {"seed": self.seed, "checkpoint": self.checkpoint, "label": f"training {self.label}"}


def as_built(policy: Policy, job: Job) -> Policy:
    """The fitting of a policy that takes what it needs from the training data when it is built."""
    return policy


@dataclasses.dataclass(frozen=True)
class Entry:
    """One row of the comparison."""

    build: Callable[[int], Policy]  #: from a seed; stored arrays are loaded into this
    fit: Callable[[Any, Job], Policy] | None = None
    learned: bool = False  #: if so, it is fitted once per seed
    alone: bool = False  #: it runs code that may not be safe beside another thread
    #: Further metrics, from the policy, its evaluation and the reference's. A ``decision_ms``
    #: among them stands in for the usual timing.
    measure: Callable[[Any, Evaluation, Any], dict[str, Any]] | None = None
    #: Stands in for `evaluate` on the test data, as for a lower bound that no dispatch attains.
    evaluate: Callable[[Any], Evaluation] | None = None
    describe: Callable[[Any], str] | None = None  #: a sentence on the fitted policy


@dataclasses.dataclass(frozen=True)
class Findings:
    """What a study's further experiments found."""

    metrics: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)  #: per policy
    notes: tuple[str, ...] = ()
    data: Any = None  #: for the study's figures


@dataclasses.dataclass(frozen=True)
class Plan:
    title: str
    entries: dict[str, Entry]
    reference: str | None  #: the policy that gaps are measured from
    featured: str  #: the policy that the study is about
    baseline: str | None = None  #: the policy whose ``regret_share`` is 1
    #: Further metrics of every policy, a user's own included.
    measure: Callable[[Evaluation], dict[str, Any]] | None = None
    #: Trains a user's own policies, where `train` with the config's `training` does not suit.
    fit: Callable[[Any, Job], Policy] | None = None
    #: Further experiments, given the first seed's policies and evaluations by name.
    explore: Callable[[dict[str, Any], dict[str, Evaluation]], Findings] | None = None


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


def with_own_policies(plan: Plan, case: Case) -> Plan:
    """The plan with the config's `policies` added, ahead of the reference."""
    entries = dict(plan.entries)
    for name, own in case.config.policies.items():
        if name.casefold() in map(str.casefold, entries):
            raise InputError(f"policies.{name}: the study already has a policy of that name")
        entries[name] = _own_entry(case, plan, name, own)
    if plan.reference is not None:
        entries[plan.reference] = entries.pop(plan.reference)
    return dataclasses.replace(plan, entries=entries)


def _own_entry(case: Case, plan: Plan, name: str, own: OwnPolicy) -> Entry:
    kind = import_named(own.class_, f"policies.{name}.class")
    if not (isinstance(kind, type) and issubclass(kind, Policy)):
        raise InputError(f"policies.{name}.class: '{own.class_}' is not a subclass of dopf.Policy")
    signature = inspect.signature(
        kind.__init__ if kind.__init__ is not object.__init__ else lambda self: None
    )

    @functools.cache
    def training_data() -> Dataset:
        # A stored policy is built as it was at first, since only its arrays are stored.
        return read_case(case.config).train if case.train is case.test else case.train

    def arguments(seed: int) -> dict[str, Any]:
        offered: dict[str, Any] = {
            "task": lambda: case.task,
            "data": training_data,
            "rngs": lambda: nnx.Rngs(seed),
        }
        return {key: offered[key]() for key in offered if key in signature.parameters} | own.options

    try:
        signature.bind(None, **arguments(0))
    except TypeError as error:
        raise InputError(f"policies.{name}.options: {kind.__name__}: {error}") from None

    def build(seed: int) -> Policy:
        policy = kind(**arguments(seed))
        return Projected(policy) if own.projected else policy

    # A mistake in it should show now, and not after the study's own policies have run.
    first = kind(**arguments(0))
    if first.traceable:
        episode = case.test[np.flatnonzero(case.test.episode == 0)[:BATCH]]
        jax.eval_shape(rollout, case.task.quick(), first, episode)
    if not jax.tree.leaves(nnx.state(first, nnx.Param)):
        return Entry(build, as_built, alone=True)
    if not first.traceable:
        raise InputError(
            f"policies.{name}: has parameters, but is not traceable, so cannot be trained"
        )
    trainer = plan.fit or functools.partial(fit, case, training_task(case))
    return Entry(build, trainer, learned=True, alone=True)
