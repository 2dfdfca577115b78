"""The groups of a `Fleet` in one program: each states its equations as if it were alone."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np

from dopf.devices import Fleet
from dopf.opf.model import Model
from dopf.opf.program import Expression, Inputs, Program, Read
from dopf.opf.units import device_constraints, device_cost
from dopf.pytree import Array

T = TypeVar("T")


def once(model: Model, name: str, make: Callable[[], T]) -> T:
    """Something that several parts of a problem share, made by the first that asks for it."""
    made = vars(model).setdefault("_made", {})
    if name not in made:
        made[name] = make()
    return made[name]


class MemberProgram:
    """A `Program` as one group sees it: with names of its own, and with its share of the inputs."""

    def __init__(self, model: Model, fleet: Fleet, position: int) -> None:
        self.whole, self._fleet, self._position = model.program, fleet, position
        self.nominal = self._share(self.whole.nominal)
        rows = fleet.split(np.arange(fleet.size))[position]
        self.powers_per_unit = [
            self.whole.take(x, rows) for x in (model.p_per_unit, model.q_per_unit)
        ]
        #: Those of the set-points, which a solver may only take for the whole fleet at once.
        self.bounds: list[tuple[Read, Read]] = [(lambda _: -np.inf, lambda _: np.inf)] * 2

    def __getattr__(self, name: str) -> Any:
        method = getattr(self.whole, name)
        if name in ("variable", "equal", "at_most", "within", "constrain"):
            return lambda own, *arguments: method(self.named(own), *arguments)
        return method

    def named(self, name: str | None) -> Any:
        return name and f"{name}_{self._position}"

    def parameter(self, name: str, rows: int, read: Read) -> Expression:
        return self.whole.parameter(self.named(name), rows, self._reading(read))

    def bound(self, name: str, variable: Expression, lower: Read, upper: Read) -> None:
        reads = self._reading(lower), self._reading(upper)
        for side, power in enumerate(self.powers_per_unit):
            if variable is power:
                self.bounds[side] = reads
                return
        self.whole.bound(self.named(name), variable, *reads)

    def evaluate(self, read: Read, rows: int, inputs: Inputs | None = None) -> Array:
        return self.whole.evaluate(self._reading(read) if inputs is None else read, rows, inputs)

    def _reading(self, read: Read) -> Read:
        return lambda inputs: read(self._share(inputs))

    def _share(self, inputs: Inputs) -> Inputs:
        _, conditions, state = self._fleet.members(inputs.conditions, inputs.state)[self._position]
        return inputs.replace(conditions=conditions, state=state)


def _members(fleet: Fleet, model: Model) -> list[Any]:
    """A `Model` for each group, which shares the network with the others."""

    def member(position: int) -> Model:
        view: Any = copy.copy(model)
        view.devices, view._made = fleet.groups[position], {}
        view.program = MemberProgram(model, fleet, position)
        view.p_per_unit, view.q_per_unit = view.program.powers_per_unit
        view.p, view.q = model.unit * view.p_per_unit, model.unit * view.q_per_unit
        return view

    return once(model, "members", lambda: [member(k) for k in range(len(fleet.groups))])


@device_constraints.register
def _(devices: Fleet, model: Model) -> None:
    members, program = _members(devices, model), model.program
    for member in members:
        device_constraints(member.devices, member)
    for side, (name, power) in enumerate((("p", model.p_per_unit), ("q", model.q_per_unit))):
        lower, upper = zip(*(member.program.bounds[side] for member in members), strict=True)
        program.bound(name, power, *(_joined(program, devices, reads) for reads in (lower, upper)))


def _joined(program: Program, fleet: Fleet, reads: tuple[Read, ...]) -> Read:
    def read(inputs: Inputs) -> Array:
        pairs = zip(reads, fleet.groups, strict=True)
        return jnp.hstack([program.evaluate(own, group.size, inputs) for own, group in pairs])

    return read


def groups(model: Model) -> list[Model]:
    """A `Model` for each kind of device."""
    if not isinstance(model.devices, Fleet):
        return [model]
    return [group for own in _members(model.devices, model) for group in groups(own)]


@device_cost.register
def _(devices: Fleet, model: Model) -> list[float]:
    return [size for own in groups(model) for size in device_cost(own.devices, own)]
