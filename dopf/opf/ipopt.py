"""The reference solver of the dispatch problem: the nonconvex AC equations, by Ipopt."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.operation import connected
from dopf.flow import FlowModel
from dopf.grid import Network
from dopf.opf import problems
from dopf.opf.checks import feasibility_tolerance, host_flow, judge
from dopf.opf.formulations.ac import AC
from dopf.opf.model import Model, nominal_inputs, operating_point
from dopf.opf.nonlinear import NonlinearProgram
from dopf.opf.program import Answer, Elastic, Inputs
from dopf.opf.samples import flatten, flatten_state, leading_axes
from dopf.opf.solution import Solution, Status
from dopf.pytree import Array

_Stated = tuple[Model, NonlinearProgram, Callable[[Inputs], tuple[Array, Array, Array]]]


class IpoptSolver:
    """Projection and single-period optimal power flow on the AC equations, by Ipopt.

    It solves one sample after another on the host, so not under ``jit`` or ``grad``. Leading axes
    of the inputs are a batch. ``state`` is the devices' state, by default their initial one.

    The optimum is a local one. Where Ipopt finds no feasible point, a second problem minimises the
    worst excess. Objective, violation and status come from dopf's own AC flow. Prices are zero
    unless the status is ``OPTIMAL``.

    Args:
        network: The grid, without the devices.
        devices: What is dispatched.
    """

    def __init__(self, network: Network, devices: Devices) -> None:
        network = connected(network, devices)
        self.network, self.devices = jax.tree.map(np.asarray, (network, devices))
        self._flow = FlowModel.of(self.network)
        self._around = operating_point(self._flow.without_fallback())
        self._stated: dict[tuple[bool, Elastic], _Stated] = {}

    def solve(self, conditions: Conditions, *, state: Any = None) -> Solution:
        """The cheapest dispatch within every limit."""
        return self._run(conditions, None, state)

    def project(self, target: Dispatch, conditions: Conditions, *, state: Any = None) -> Solution:
        """The dispatch within every limit that is nearest to ``target``."""
        return self._run(conditions, target, state)

    def _state(self, projecting: bool, elastic: Elastic) -> _Stated:
        if (projecting, elastic) not in self._stated:
            program = NonlinearProgram(nominal_inputs(self.network, self.devices), elastic)
            parts = problems.PROJECTION if projecting else problems.DISPATCH
            model = Model(self.network, self.devices, program, AC, parts, self._around)
            self._stated[projecting, elastic] = model, program, jax.jit(program.numbers)
        return self._stated[projecting, elastic]

    def _run(self, conditions: Conditions, target: Dispatch | None, state: Any) -> Solution:
        shape = leading_axes(self.network, self.devices, conditions, target)
        aim = self._failure().dispatch if target is None else target
        conditions, aim = flatten(jax.device_get((conditions, aim)), shape)
        state = self.devices.initial_state() if state is None else state
        states, solutions = jax.device_get(flatten_state(self.devices, state, shape)), []
        for k in range(len(aim.p)):
            own = jax.tree.map(lambda leaf, k=k: leaf[k : k + 1], (conditions, aim))
            state = jax.tree.map(lambda leaf, k=k: leaf[k], states)
            solutions.append(self._sample(Inputs(own[0], own[1], state, {}), target is not None))

        def gather(blank: Array, *leaves: Array) -> Array:
            return np.array(leaves, blank.dtype).reshape(shape + blank.shape)

        return jax.tree.map(gather, self._failure(), *solutions)

    def _failure(self) -> Solution:
        idle, free = np.zeros(self.devices.size), np.zeros(self.network.size)
        status = np.array(Status.FAILED, np.int32)
        return Solution(Dispatch(idle, idle), np.array(0.0), np.array(np.inf), status, free, free)

    def _sample(self, inputs: Inputs, projecting: bool) -> Solution:
        if not all(np.isfinite(x).all() for x in jax.tree.leaves(inputs.replace(state=None))):
            return self._failure()
        attempt = functools.partial(self._attempt, inputs, projecting)
        _, first = attempt(None)
        if first.status == Status.OPTIMAL:
            return first
        answer, closest = attempt("worst")
        tried = [closest, first]
        if answer is not None and closest.feasible:
            tried.append(attempt(None, answer.values)[1])
        return min(tried, key=lambda s: (s.status, s.objective if s.feasible else s.violation))

    def _attempt(
        self,
        inputs: Inputs,
        projecting: bool,
        elastic: Elastic,
        start: dict[str, Array] | None = None,
    ) -> tuple[Answer | None, Solution]:
        model, program, numbers = self._state(projecting, elastic)
        parameters, lower, upper = map(np.asarray, numbers(inputs))
        if not (lower <= upper).all():
            return None, self._failure()
        answer = program.solve((parameters, lower, upper), start)
        found, target, now = jax.tree.map(
            lambda leaf: leaf[0], (model.dispatch(answer.values), inputs.target, inputs.conditions)
        )
        dispatch, powers = _applied(self.network, self.devices, found, now, inputs.state)
        flow = host_flow(self._flow, *powers, load_p=now.load_p, load_q=now.load_q)
        given = dispatch, now, flow, target if projecting else None, inputs.state
        objective, violation = jax.device_get(_judge(self.network, self.devices, *given))
        dispatch = jax.device_get(dispatch)
        if not np.isfinite(violation):
            return answer, self._failure()
        optimal = answer.status == Status.OPTIMAL and elastic is None
        status = Status.OPTIMAL if optimal else Status.FEASIBLE
        status = status if violation <= feasibility_tolerance() else Status.INFEASIBLE
        prices = (answer.sensitivity[name][0] for name in ("load_p", "load_q"))
        price_p, price_q = (np.where(status == Status.OPTIMAL, price, 0.0) for price in prices)
        return answer, Solution(dispatch, objective, violation, status, price_p, price_q)


@jax.jit
def _applied(
    network: Network, devices: Devices, found: Dispatch, conditions: Conditions, state: Any
) -> tuple[Dispatch, list[Array]]:
    """A dispatch put exactly within the devices' limits, and its powers per port."""
    powers = devices.limits(conditions, state).project(found.p, found.q)
    return Dispatch(*powers), [devices.wiring.at_ports(network, power) for power in powers]


_judge = jax.jit(judge)
