"""A user's policy as a method."""

import copy
import inspect
from typing import Any

import jax
import numpy as np
from flax import nnx

from dopf.cases.case import Case
from dopf.cases.reader import read_case
from dopf.errors import InputError
from dopf.methods.base import Job, Method
from dopf.methods.training import fit
from dopf.policies.projected import Projected
from dopf.sim.batches import BATCH
from dopf.sim.dataset import Dataset
from dopf.sim.policy import Policy
from dopf.sim.rollout import rollout


def method_of(name: str, given: Any, options: dict[str, Any], projected: bool = False) -> Method:
    """From a subclass of `Method` or of `Policy`, or from an instance of either."""
    if isinstance(given, Policy) and not options:
        return Ready(name, given)
    if isinstance(given, Method) and not options:
        method = copy.copy(given)
        method.name = name
        return method
    if not (isinstance(given, type) and issubclass(given, Method | Policy)):
        raise InputError(f"'{name}': {given!r} is not a subclass of dopf.Policy or of dopf.Method")
    if issubclass(given, Policy):
        return PolicyClass(name, given, options, projected)
    if projected:
        raise InputError(
            f"'{name}' is a Method, so its safety layer is the method {name}-projected"
        )
    _check_arguments(name, given, name, **options)
    return given(name, **options)


def _check_arguments(name: str, kind: type, /, *arguments: Any, **options: Any) -> None:
    try:
        _signature(kind).bind(None, *arguments, **options)
    except TypeError as error:
        raise InputError(f"the options of '{name}': {kind.__name__}: {error}") from None


def _signature(kind: Any) -> inspect.Signature:
    plain = kind.__init__ is object.__init__
    return inspect.signature((lambda self: None) if plain else kind.__init__)


class Ready(Method):
    """A policy that is evaluated as it is."""

    stored = False

    def __init__(self, name: str, policy: Policy) -> None:
        self.name, self.policy = name, policy

    def build(self, case: Case, seed: int) -> Policy:
        return self.policy


class PolicyClass(Method):
    """A policy that is built from its class, and trained if it has parameters."""

    keys = fitting_keys = ("training",)

    def __init__(self, name: str, kind: type, options: dict[str, Any], projected: bool) -> None:
        self.name, self.kind, self.options, self.projected = name, kind, options, projected
        self.__doc__ = kind.__doc__
        self._wanted = [x for x in ("task", "data", "rngs") if x in _signature(kind).parameters]
        _check_arguments(name, kind, **dict.fromkeys(self._wanted) | options)

    def supports(self, case: Case) -> str | None:
        # A mistake in it should show now, and not after the other methods have run.
        first = self._unguarded(case, 0)
        if first.traceable:
            episode = case.test[np.flatnonzero(case.test.episode == 0)[:BATCH]]
            jax.eval_shape(rollout, case.task.quick(), first, episode)
        self.learned = bool(jax.tree.leaves(nnx.state(first, nnx.Param)))
        if self.learned and not first.traceable:
            raise InputError(
                f"'{self.name}' has parameters, but is not traceable, so cannot be trained"
            )
        return None

    def _unguarded(self, case: Case, seed: int) -> Policy:
        offered = {
            "task": lambda: case.task,
            "data": lambda: _training_data(case),
            "rngs": lambda: nnx.Rngs(seed),
        }
        return self.kind(**{key: offered[key]() for key in self._wanted} | self.options)

    def build(self, case: Case, seed: int) -> Policy:
        policy = self._unguarded(case, seed)
        return Projected(policy) if self.projected else policy

    def fit(self, case: Case, policy: Any, job: Job) -> Policy:
        return fit(case, policy, job) if self.learned else policy


def _training_data(case: Case) -> Dataset:
    """A stored policy is built as it was at first, since only its arrays are stored."""
    if case.train is not case.test:
        return case.train
    return case.shared("training data", lambda: read_case(case.config).train)
