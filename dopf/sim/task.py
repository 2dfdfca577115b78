"""A network with its devices: what a step of the closed loop does, and how it is scored."""

import dataclasses
import functools
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch, operate, take_over_generators
from dopf.devices.operation import check_shapes, connected
from dopf.errors import InputError, listing, warn_of
from dopf.flow import Flow, FlowModel, Method
from dopf.flow.model import AC_METHODS
from dopf.grid import Network
from dopf.grid.validation import check_is_network
from dopf.layers.native import ACLayer
from dopf.layers.native.ratings import Ratings
from dopf.opf.coupled import Weights
from dopf.pytree import Array, Index, PyTree
from dopf.sim.constraints import Constraints, Outcome, Residual, residuals
from dopf.sim.objective import Objective
from dopf.sim.observation import Observation, Sensors, State, Timing

_WEIGHTED = ("energy", "voltage", "generation", "degradation")


class Plant(PyTree):
    """How the grid's response differs from the instant one of the task's flow model."""

    simulator: Any = None  #: a `BlackBox`, from `with_simulator`, which answers in its place
    lag: Any = None  #: a `Lag`, from `with_lag`


class Task(PyTree):
    """A grid to control: a network, its devices, and five parts that combine freely.

    Make one with `Task.of`, and change a part with ``task.replace(objective=...)``. By default the
    plant is the AC flow, a step costs what the devices and the source do, and a policy sees a step,
    with exact voltages, before it acts.
    """

    model: FlowModel
    devices: Devices  #: what a policy controls
    ratings: Ratings  #: found ahead of any tracing, when it can still be seen which are finite
    _: dataclasses.KW_ONLY
    plant: Plant = Plant()
    objective: Objective = Objective()  #: the terms of a step's cost, and their weights
    constraints: Constraints = Constraints()
    sensors: Sensors = Sensors()  #: what a policy reads of the voltages
    timing: Timing = Timing()  #: whether a policy acts after seeing a step, or `StepAhead`

    def __post_init__(self) -> None:
        if not isinstance(self.plant, Plant):  # the axes for `jax.vmap`, say
            return
        if self.has_lag and self.acts_ahead:
            raise InputError(
                "a task that acts one step ahead, such as a ManagementTask, cannot have a lag: its "
                "set-points are fixed before the step, so no controller follows the voltages in it"
            )
        if self.uses_simulator and {"losses", "priced_losses"} & self.objective.weights.keys():
            raise InputError(
                "a simulator answers only voltage magnitudes, so it cannot go with an objective "
                "that counts the losses, such as a ManagementTask's"
            )

    @classmethod
    def of(cls, network: Network, devices: Devices | None = None, method: Method = "auto") -> Self:
        """Without ``devices``, the network's non-slack generators become the devices.

        Those are the units of one moment. `load_case` gives a file's batteries and solar plants.
        """
        check_is_network(network)
        if devices is None:
            _warn_of_equipment(network)
            network, devices = take_over_generators(network)
        network = connected(network, devices)
        return cls(FlowModel.of(network, method), devices, Ratings.of(network))

    @property
    def network(self) -> Network:
        """The grid, without the devices."""
        return self.model.network

    @property
    def has_lag(self) -> bool:
        """Whether the devices lag their set-points; see `with_lag`."""
        return self.plant.lag is not None

    # The seconds that `with_lag` was given.
    step = property(operator.attrgetter("plant.lag.step"))
    lag = property(operator.attrgetter("plant.lag.lag"))
    response = property(operator.attrgetter("plant.lag.response"))

    @property
    def uses_simulator(self) -> bool:
        """Whether a black box answers in place of the flow; see `with_simulator`."""
        return self.plant.simulator is not None

    @property
    def acts_ahead(self) -> bool:
        """Whether a policy decides before it sees the step."""
        return self.timing.ahead

    @property
    def rated(self) -> Index:
        """The terminals whose rating is watched. A simulator shows none."""
        return self.ratings.terminal[:0] if self.uses_simulator else self.ratings.terminal

    @property
    def constraint_count(self) -> int:
        """The width of `Outcome.excess`."""
        return 2 * self.network.size + len(self.rated)

    @functools.cached_property
    def weights(self) -> Weights:
        """The objective's weights as a `CoupledProblem` takes them."""
        given = {name: self.objective.weights.get(name, 0.0) for name in _WEIGHTED}
        return Weights(**given, reference=self.objective.reference)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, or the `weights`, the discount or a lag's times."""
        own = {field.name for field in dataclasses.fields(self)}
        objective, plant = self.objective, self.plant
        for name in changes.keys() - own:
            if name == "weights":
                given = changes.pop(name)
                weights = objective.weights | {term: getattr(given, term) for term in _WEIGHTED}
                objective = objective.replace(weights=weights, reference=given.reference)
            elif name == "discount":
                objective = objective.replace(discount=changes.pop(name))
            elif name in ("step", "lag", "response") and self.has_lag:
                plant = plant.replace(lag=plant.lag.replace(**{name: changes.pop(name)}))
        return super().replace(**{"objective": objective, "plant": plant} | changes)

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
        if self.uses_simulator:
            return self.plant.simulator.flow(self.network, self.devices, dispatch, conditions)
        return operate(self.model, self.devices, dispatch, conditions)

    def reset(self, policy: Any, shape: tuple[int, ...] = ()) -> State:
        """The state of a `Policy` and the devices at the start of a batch of episodes.

        Every set-point is zero, except that a `ManagementTask` starts with no plant limited.
        """
        zero = Dispatch.of(jnp.zeros((*shape, 2, self.devices.size)))
        devices = jax.tree.map(
            lambda leaf: jnp.broadcast_to(leaf, shape + jnp.shape(leaf)),
            self.devices.initial_state(),
        )
        idle = State(zero, zero, devices, policy.start(self, shape))
        return self.timing.start(self.network, self.devices, idle)

    def observe(self, state: State, conditions: Conditions, measure: bool = True) -> Observation:
        """What a policy sees when it decides for a step. Only ``measure`` solves a flow."""
        seen, output = self.timing.observe(self.devices, state.replace(memory=None), conditions)
        if not measure:
            return seen
        return seen.replace(vm=self.sensors.read(self.flow(output, seen.conditions)))

    def advance(self, policy: Any, state: State, conditions: Conditions) -> State:
        """One step: measure, let a `Policy` decide, and apply the decision."""

        def decide(state: State) -> tuple[Observation, Dispatch, Any]:
            seen = self.observe(state, conditions, policy.feedback)
            action, memory = policy.act(self, seen, state.memory)
            if action is None:
                raise InputError(f"{type(policy).__name__} returned None, not a Dispatch(p, q)")
            check_shapes(self.network, self.devices, action, conditions)
            return seen, action, memory

        if self.has_lag and policy.feedback and policy.traceable:
            return self.plant.lag.integrate(decide, self.devices, state, conditions)
        seen, action, memory = decide(state)
        return self.timing.apply(self.devices, action, seen, conditions).replace(memory=memory)

    def score(self, dispatch: Dispatch, conditions: Conditions, devices: Any = None) -> Outcome:
        """Solve the flow under a dispatch. ``devices`` is their state before it was applied."""
        flow = self.flow(dispatch, conditions)
        cost = self.objective.total(self.terms(dispatch, conditions, flow, devices))
        return Outcome.of(self.network, self.rated, dispatch, flow, cost)

    def terms(
        self, dispatch: Dispatch, conditions: Conditions, flow: Flow, devices: Any = None
    ) -> dict[str, Array]:
        """The terms of each step's `Objective`, unweighted."""
        return self.objective.terms(self.network, self.devices, dispatch, conditions, flow, devices)

    def residuals(self, outcome: Outcome) -> dict[str, Residual]:
        """The limits ``v_min``, ``v_max`` and ``rating``, whose ``value`` is positive where broken.

        It is (..., elements), in p.u. or as a share of the rating. Each also has its ``kind``, the
        names of its ``elements``, and a ``scale`` that turns the value into its ``unit``.
        """
        return residuals(self.network, self.rated, outcome)

    def penalty(self, outcome: Outcome) -> Array:
        """The price of each step's violations, which is no part of its cost."""
        return self.constraints.penalty(self.network, self.rated, outcome)

    def reward(self, outcome: Outcome) -> Array:
        """Minus the cost and the penalty."""
        return -outcome.cost - self.penalty(outcome)

    def discounted(self, values: Array) -> Array:
        """The discounted sum over the last axis. Of rewards, that is the return."""
        return jnp.sum(values * self.objective.discount ** jnp.arange(values.shape[-1]), axis=-1)


def _warn_of_equipment(network: Network) -> None:
    units = network.equipment.units
    if names := [x.name for x in units if x.kind == "storage" or x.netted or len(x.legs) > 1]:
        warn_of(
            [
                f"{network.name}: Task.of takes the generators of the file's power flow, one per "
                f"node and with no memory, which {listing(names)} are not. load_case(file).task "
                "has batteries as Storage, and each plant as one device at its nameplate"
            ]
        )


def check_task(task: Any) -> None:
    if not isinstance(task, Task):
        raise InputError(
            f"task must be a Task, such as Task.of(network) or case.task, not {type(task).__name__}"
        )


def check_inherits(task: Task, method: str, caller: str) -> None:
    """Refuse a subclass whose own ``method`` might pass by the part that ``caller`` adds."""
    check_task(task)
    if getattr(type(task), method) is not getattr(Task, method):
        raise InputError(f"{caller} cannot take a {type(task).__name__}: it has its own `{method}`")
