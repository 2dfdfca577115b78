"""Active network management: the operator decides a quarter of an hour ahead."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch, Fleet
from dopf.devices.flexible import Curtailable, DivisibleLoads, FlexibleLoads
from dopf.devices.operation import check_shapes
from dopf.errors import InputError
from dopf.grid import Cost, Network, PiBranches
from dopf.pytree import Array
from dopf.sim.constraints import Constraints, Outcome
from dopf.sim.objective import Objective, losses
from dopf.sim.observation import Observation, State, StepAhead
from dopf.sim.task import Task
from dopf.uncertainty.injections import HISTORY, History, InjectionModel
from dopf.uncertainty.mixture import QUARTERS


class Instructions(StepAhead):
    """The timing of network management, for a `Fleet` of curtailable plants and flexible loads.

    A row of conditions holds the history before it, so the step just past is known from the start.
    """

    injections: InjectionModel

    def history(self, conditions: Conditions) -> History:
        if HISTORY not in conditions.signals:
            raise InputError("these conditions have no history; draw them with task.sample")
        return self.injections.unflatten(conditions.signals[HISTORY])

    def start(self, network: Network, devices: Any, idle: State) -> State:
        """No plant is limited, and no load is active."""
        plants, loads = devices.groups
        free = jnp.concatenate([plants.rating.p_max, jnp.zeros(loads.size)])
        start = idle.setpoint.replace(p=idle.setpoint.p + free)
        return idle.replace(setpoint=start, output=start)

    @jax.jit
    def observe(
        self, devices: Any, state: State, conditions: Conditions
    ) -> tuple[Observation, Dispatch]:
        past = self.injections.conditions(self.history(conditions))
        past = past.replace(signals=conditions.signals | past.signals)
        limits = devices.limits(past.replace(availability=np.ones(devices.size)), state.devices)
        # At the start, the output is not yet held to what the wind gives.
        is_plant = np.arange(devices.size) < devices.groups[0].size
        most = jnp.where(is_plant, limits.p_max * past.availability, jnp.inf)
        output = state.output.replace(p=jnp.minimum(state.output.p, most))
        return Observation(past, limits, state.setpoint, None, state.devices), output

    def apply(
        self, devices: Any, action: Dispatch, seen: Observation, conditions: Conditions
    ) -> State:
        return _carry_out(devices, action, seen.devices, conditions)


class ManagementTask(Task):
    """The task of Gemine, Ernst and Cornelusse. Its devices are the plants, then the loads.

    A row of conditions is the quarter of an hour that a decision is for, and the policy is shown
    the one before. So a plant's ``p`` in an action is an upper limit. Make actions with `action`.
    The cost of a step is curtailment, fees and losses, and its reward is ``-cost - penalty``. The
    penalty is the first term of (40), per p.u. of voltage or current beyond a limit.

    The class changes nothing that a `Task` does: it sets the parts, and gives access to them.
    """

    @classmethod
    def on(
        cls,
        network: Network,
        plants: Curtailable,
        loads: FlexibleLoads,
        injections: InjectionModel,
        *,
        penalty: float = 1e4,
        discount: float = 0.99,
    ) -> "ManagementTask":
        """Ratings are taken as currents at 1 p.u., and the network's own costs are dropped."""
        if not isinstance(network.branches, PiBranches) or not network.source.stiff:
            raise InputError(f"{network.name}: network management needs a balanced network")
        if len(network.regulated_nodes):
            raise InputError(f"{network.name}: network management cannot hold PV buses")
        free = Cost.quadratic(np.zeros(len(network.generators.names)))
        network = network.replace(
            branches=network.branches.replace(rated="current"),
            generators=network.generators.replace(cost_p=free, cost_q=free),
        )
        fleet = Fleet.of(plants, loads).replace(groups=(plants, loads))
        weights = Objective().weights | {"priced_losses": 1.0}
        return cls.of(network, fleet).replace(
            objective=Objective(weights, discount=np.asarray(discount, float)),
            constraints=Constraints(np.asarray(penalty, float), overload="p.u."),
            timing=Instructions(injections),
        )

    @property
    def discount(self) -> Array:
        return self.objective.discount

    @property
    def penalty_weight(self) -> Array:
        """Per p.u. of voltage or current beyond a limit."""
        return self.constraints.price

    @property
    def injections(self) -> InjectionModel:
        return self.timing.injections  # type: ignore[attr-defined]

    @property
    def plants(self) -> Curtailable:
        return self.devices.groups[0]  # type: ignore[attr-defined]

    @property
    def loads(self) -> FlexibleLoads:
        return self.devices.groups[1]  # type: ignore[attr-defined]

    def replace(self, **changes: Any) -> Self:
        """As `Task.replace`, which here also takes ``injections`` and ``penalty_weight``."""
        if "injections" in changes:
            changes["timing"] = Instructions(changes.pop("injections"))
        if "penalty_weight" in changes:
            changes["constraints"] = self.constraints.replace(price=changes.pop("penalty_weight"))
        return super().replace(**changes)

    def relaxed(self) -> Self:
        """For training: a fraction of an activation counts as such, and is not rounded."""
        own = self.loads
        loads = DivisibleLoads(own.names, own.node, own.duration, own.signal, own.fee, own.q_over_p)
        return self.replace(devices=self.devices.replace(groups=(self.plants, loads)))

    def history(self, conditions: Conditions) -> History:
        """What is known of the processes when the decision for a row is taken."""
        return self.timing.history(conditions)  # type: ignore[attr-defined]

    def row(self, before: History, after: History) -> Conditions:
        """The conditions of the step from one history to the next."""
        now = self.injections.conditions(after)
        return now.replace(signals=now.signals | {HISTORY: before.flat})

    def first_history(self, key: Array, shape: tuple[int, ...] = ()) -> History:
        """From the stationary law, at any time of day."""
        clock, rest = jax.random.split(key)
        quarter = (jax.random.uniform(clock, shape) * QUARTERS).astype(int) % QUARTERS
        return self.injections.first(rest, quarter)

    @functools.partial(jax.jit, static_argnums=(2, 3))
    def sample(self, key: Array, steps: int, shape: tuple[int, ...] = ()) -> Conditions:
        """Random episodes (*shape, steps). They do not depend on any action."""
        start, rest = jax.random.split(key)
        first = self.first_history(start, shape)
        later, axis = self.injections.trajectory(rest, first, steps), len(shape)

        def before(first: Array, later: Array) -> Array:
            earlier = jax.lax.slice_in_dim(later, 0, steps - 1, axis=axis)
            return jnp.concatenate([jnp.expand_dims(first, axis), earlier], axis)

        return self.row(jax.tree.map(before, first, later), later)

    def action(
        self,
        observation: Observation,
        limit: Array = np.inf,
        reactive: Array = 0.0,
        activation: Array = 0.0,
    ) -> Dispatch:
        """An action from MW and Mvar per plant, and one or zero per flexible load."""
        state = observation.devices[1]
        shape = (*observation.setpoint.p.shape[:-1], self.plants.size)
        limit = jnp.minimum(limit, self.plants.rating.p_max)
        asked = Dispatch(jnp.broadcast_to(limit, shape), jnp.broadcast_to(reactive, shape))
        return _joined(asked, self.loads.modulation(activation, state))

    def apply(self, action: Dispatch, devices: Any, conditions: Conditions) -> State:
        """The state after an action, from the devices' state before it."""
        check_shapes(self.network, self.devices, action, conditions)
        return _carry_out(self.devices, action, devices, conditions)

    def losses(self, outcome: Outcome) -> Array:
        """The sum of all injections, the source's included, in MW."""
        return losses(self.network, outcome.flow)


@jax.jit
def _carry_out(fleet: Any, action: Dispatch, state: Any, conditions: Conditions) -> State:
    """Equations (19) to (24). An active load ignores another activation."""
    plants, loads = fleet.groups
    count, started, shape = plants.size, state[1], (*conditions.shape, fleet.size)
    p, q = (jnp.broadcast_to(x, shape).astype(started.dtype) for x in (action.p, action.q))
    instructed = plants.instructed(Dispatch(p[..., :count], q[..., :count]))
    delivered = instructed.replace(p=jnp.minimum(instructed.p, plants.potential(conditions)))
    asked = loads.activation(Dispatch(p[..., count:], q[..., count:]), started)
    activation = loads.granted(asked, started)
    modulation = loads.modulation(activation, started)
    after = None, loads.activate(activation, started)
    return State(_joined(instructed, modulation), _joined(delivered, modulation), after, None)


def _joined(plants: Dispatch, loads: Dispatch) -> Dispatch:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), plants, loads)
