"""The policies of a user's that a config names, as further rows of a study."""

import dataclasses
import functools
import inspect
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.errors import InputError
from dopf.policies.projected import Projected
from dopf.sim.batches import BATCH
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.rollout import rollout
from dopf.studies.case import Case, read_case
from dopf.studies.fitting import fit, training_task
from dopf.studies.imports import import_named
from dopf.studies.plan import Entry, Plan, as_built
from dopf.studies.schema import OwnPolicy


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
