"""A network with its devices: what a step of the closed loop does, and how it is scored."""

import dataclasses
import functools
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch, operate, step_cost, take_over_generators
from dopf.devices.operation import check_nodes, check_shapes
from dopf.errors import InputError, listing
from dopf.extremes import largest
from dopf.flow import Flow, FlowModel, Method, branch_flows, voltage_excess
from dopf.flow.model import AC_METHODS
from dopf.grid import Network
from dopf.grid.validation import check_is_network
from dopf.layers.native import ACLayer
from dopf.layers.native.ratings import Ratings
from dopf.pytree import Array, Index, PyTree
from dopf.sim.policy import Observation, Policy


class State(PyTree):
    """What the loop carries from step to step."""

    setpoint: Dispatch  #: what the policy asked for, within the limits
    output: Dispatch  #: what the devices deliver; it differs only where they lag
    devices: Any
    memory: Any  #: the policy's


class Outcome(PyTree):
    """What came of a dispatch. Leading axes are those of the conditions.

    A flow that failed has no voltage, so it counts as a violation of every lower limit.
    """

    dispatch: Dispatch
    flow: Flow
    cost: Array
    violation: Array  #: p.u. beyond the voltage limits, summed over the nodes
    max_violation: Array  #: the worst excess of a voltage limit (p.u.) or a rating (share of it)
    #: (..., constraints), negative where they hold: squared voltage under its lower limit per
    #: node, then over its upper limit per node, then loading less one per rated terminal.
    excess: Array


class Task(PyTree):
    """A grid to control. The cost of a step is the devices' plus the source's."""

    model: FlowModel
    devices: Devices  #: what a policy controls
    ratings: Ratings  #: found ahead of any tracing, when it can still be seen which are finite

    @classmethod
    def of(cls, network: Network, devices: Devices | None = None, method: Method = "auto") -> Self:
        """Without ``devices``, the network's non-slack generators become the devices."""
        check_is_network(network)
        if devices is None:
            network, devices = take_over_generators(network)
        check_nodes(network, devices)
        return cls(FlowModel.of(network, method), devices, Ratings.of(network))

    @property
    def network(self) -> Network:
        """The grid, without the devices."""
        return self.model.network

    @property
    def rated(self) -> Index:
        """The terminals whose rating is watched."""
        return self.ratings.terminal

    def layer(self, smoothing: float = 0.0) -> ACLayer:
        """The native layer for this network and these devices."""
        model = self.model if self.model.method in AC_METHODS else FlowModel.of(self.network)
        return ACLayer(model, self.devices, jnp.asarray(smoothing, float), self.ratings)

    def quick(self) -> Self:
        """Without Newton's fallback: half the time to compile, but it fails near collapse."""
        return self.replace(model=self.model.without_fallback())

    def flow(self, dispatch: Dispatch, conditions: Conditions) -> Flow:
        """The power flow under a dispatch."""
        check_shapes(self.network, self.devices, dispatch, conditions)
        return operate(self.model, self.devices, dispatch, conditions)

    def reset(self, policy: Policy, shape: tuple[int, ...] = ()) -> State:
        """The state at the start of a batch of episodes: every set-point is zero."""
        zero = Dispatch.of(jnp.zeros((*shape, 2, self.devices.size)))
        devices = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, shape + jnp.shape(leaf)),
            self.devices.initial_state(),
        )
        return State(zero, zero, devices, policy.start(self, shape))

    def observe(self, state: State, conditions: Conditions, measure: bool = True) -> Observation:
        limits = self.devices.limits(conditions, state.devices)
        setpoint, output = (
            Dispatch(*limits.project(x.p, x.q)) for x in (state.setpoint, state.output)
        )
        vm = self.flow(output, conditions).vm if measure else None
        return Observation(conditions, limits, setpoint, vm, state.devices)

    def advance(self, policy: Policy, state: State, conditions: Conditions) -> State:
        """One step: measure, decide, and apply the decision."""
        observation = self.observe(state, conditions, policy.feedback)
        action, memory = policy.act(self, observation, state.memory)
        applied = within_limits(self, action, observation)
        devices = self.devices.transition(applied, conditions, state.devices)
        return State(applied, applied, devices, memory)

    def score(self, dispatch: Dispatch, conditions: Conditions, devices: Any = None) -> Outcome:
        """Solve the flow under a dispatch. ``devices`` is their state before it was applied."""
        network, flow = self.network, self.flow(dispatch, conditions)
        cost = step_cost(network, self.devices, dispatch, conditions, flow, devices)
        overload = jnp.zeros((*cost.shape, 0))
        if len(self.rated):
            overload = branch_flows(network, flow).loading[..., self.rated] - 1
        outside = voltage_excess(network, flow.vm)
        worst = largest(jnp.concatenate([outside, overload], axis=-1))
        squared = flow.vm**2
        sides = [jnp.maximum(network.v_min, 0) ** 2 - squared, squared - network.v_max**2, overload]
        violation, worst = (
            jnp.where(flow.converged, x, jnp.maximum(x, 1)) for x in (outside.sum(-1), worst)
        )
        return Outcome(dispatch, flow, cost, violation, worst, jnp.concatenate(sides, axis=-1))


V = TypeVar("V", bound=Task)


def as_variant(task: Task, variant: type[V], method: str, caller: str, **fields: Any) -> V:
    """``task`` with ``variant``'s ``method`` and ``fields``, and all else that its class does."""
    kind: Any = type(task)
    if not isinstance(task, Task):
        raise InputError(f"{caller} needs a Task, not {kind.__name__}")
    if isinstance(task, variant):
        return task.replace(**fields)
    if getattr(kind, method) is not getattr(Task, method):
        raise InputError(
            f"{caller} cannot take a {kind.__name__}: it would replace that class's own `{method}`"
        )
    if taken := [name for name in fields if hasattr(task, name)]:
        raise InputError(
            f"{caller} cannot take a {kind.__name__}: both use the name {listing(taken)}"
        )
    own = {field.name: getattr(task, field.name) for field in dataclasses.fields(kind)}
    return _combined(variant, kind)(**own, **fields)  # type: ignore[arg-type]


@functools.cache
def _combined(variant: type, kind: type) -> type:
    """One class per pair, so that equal tasks share their compilations."""
    name = variant.__name__.removesuffix("Task") + kind.__name__
    return variant if kind is Task else type(name, (variant, kind), {"__module__": __name__})


def within_limits(task: Task, action: Dispatch, observation: Observation) -> Dispatch:
    """An action as the devices follow it."""
    check_shapes(task.network, task.devices, action, observation.conditions)
    like = observation.setpoint.p
    p, q = (jnp.broadcast_to(x, like.shape).astype(like.dtype) for x in (action.p, action.q))
    return Dispatch(*observation.limits.project(p, q))
