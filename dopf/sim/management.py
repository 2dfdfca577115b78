"""Active network management: the operator decides a quarter of an hour ahead."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch, Fleet
from dopf.devices.flexible import HOURS, PRICE, Curtailable, DivisibleLoads, FlexibleLoads
from dopf.devices.operation import check_shapes
from dopf.errors import InputError
from dopf.grid import Cost, Network, PiBranches
from dopf.pytree import Array
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Outcome, State, Task
from dopf.uncertainty.injections import History, InjectionModel
from dopf.uncertainty.mixture import QUARTERS

#: The signal that holds the `History` from before the step, flat.
HISTORY = "history"


class ManagementTask(Task):
    """The task of Gemine, Ernst and Cornelusse. Its devices are the plants, then the loads.

    A row of conditions is the quarter of an hour that a decision is for, and the policy is shown
    the one before. So a plant's ``p`` in an action is an upper limit. Make actions with `action`.
    The cost of a step is curtailment, fees and losses, and its reward is ``-cost - penalty``.
    """

    injections: InjectionModel
    penalty_weight: Array  #: per p.u. of voltage or current beyond a limit (k)
    discount: Array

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
        plain = Task.of(network, fleet)
        weights = np.asarray(penalty, float), np.asarray(discount, float)
        return cls(plain.model, fleet, plain.ratings, injections, *weights)

    @property
    def plants(self) -> Curtailable:
        return self.devices.groups[0]  # type: ignore[attr-defined]

    @property
    def loads(self) -> FlexibleLoads:
        return self.devices.groups[1]  # type: ignore[attr-defined]

    def relaxed(self) -> Self:
        """For training: a fraction of an activation counts as such, and is not rounded."""
        own = self.loads
        loads = DivisibleLoads(own.names, own.node, own.duration, own.signal, own.fee, own.q_over_p)
        return self.replace(devices=self.devices.replace(groups=(self.plants, loads)))

    def history(self, conditions: Conditions) -> History:
        """What is known of the processes when the decision for a row is taken."""
        if HISTORY not in conditions.signals:
            raise InputError("these conditions have no history; draw them with task.sample")
        return self.injections.unflatten(conditions.signals[HISTORY])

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

    def reset(self, policy: Policy, shape: tuple[int, ...] = ()) -> State:
        """No plant is limited, and no load is active."""
        state = Task.reset(self, policy, shape)
        free = jnp.concatenate([self.plants.rating.p_max, jnp.zeros(self.loads.size)])
        start = state.setpoint.replace(p=state.setpoint.p + free)
        return state.replace(setpoint=start, output=start)

    @functools.partial(jax.jit, static_argnums=3)
    def _observe(self, state: State, conditions: Conditions, measure: bool) -> Observation:
        past = self.injections.conditions(self.history(conditions))
        past = past.replace(signals=conditions.signals | past.signals)
        limits = self.devices.limits(
            past.replace(availability=np.ones(self.devices.size)), state.devices
        )
        vm = None
        if measure:
            # At the start, the output is not yet held to what the wind gives.
            most = jnp.where(
                np.arange(self.devices.size) < self.plants.size,
                limits.p_max * past.availability,
                jnp.inf,
            )
            vm = self.flow(state.output.replace(p=jnp.minimum(state.output.p, most)), past).vm
        return Observation(past, limits, state.setpoint, vm, state.devices)

    def observe(self, state: State, conditions: Conditions, measure: bool = True) -> Observation:
        """The step just past, with its voltages. Of ``conditions`` only the history is read."""
        return self._observe(state.replace(memory=None), conditions, measure)

    def advance(self, policy: Policy, state: State, conditions: Conditions) -> State:
        observation = self.observe(state, conditions, policy.feedback)
        action, memory = policy.act(self, observation, state.memory)
        return self.apply(action, state.devices, conditions).replace(memory=memory)

    @jax.jit
    def apply(self, action: Dispatch, devices: Any, conditions: Conditions) -> State:
        """Equations (19) to (24). An active load ignores another activation."""
        check_shapes(self.network, self.devices, action, conditions)
        count, started = self.plants.size, devices[1]
        shape = (*conditions.shape, self.devices.size)
        p, q = (jnp.broadcast_to(x, shape).astype(started.dtype) for x in (action.p, action.q))
        instructed = self.plants.instructed(Dispatch(p[..., :count], q[..., :count]))
        delivered = instructed.replace(
            p=jnp.minimum(instructed.p, self.plants.potential(conditions))
        )
        asked = self.loads.activation(Dispatch(p[..., count:], q[..., count:]), started)
        activation = self.loads.granted(asked, started)
        modulation = self.loads.modulation(activation, started)
        after = None, self.loads.activate(activation, started)
        return State(_joined(instructed, modulation), _joined(delivered, modulation), after, None)

    def score(self, dispatch: Dispatch, conditions: Conditions, devices: Any = None) -> Outcome:
        outcome = Task.score(self, dispatch, conditions, devices)
        lost = HOURS * conditions.signals[PRICE][..., 0] * self.losses(outcome)
        return outcome.replace(cost=outcome.cost + lost)

    def losses(self, outcome: Outcome) -> Array:
        """The sum of all injections, the source's included, in MW."""
        network, flow = self.network, outcome.flow
        return flow.losses + network.base_mva * jnp.sum(network.shunt_g * flow.vm**2, axis=-1)

    def penalty(self, outcome: Outcome) -> Array:
        """The first term of (40). A branch counts once, by the end that is further over."""
        network, rated = self.network, self.rated
        rating = jnp.asarray(network.branches.rating)[rated] / network.base_mva
        over = jnp.maximum(outcome.excess[..., 2 * network.size :], 0.0) * rating
        place = np.full(len(network.branches.terminal_node), len(rated))
        place[rated] = np.arange(len(rated))
        over = jnp.concatenate([over, jnp.zeros((*over.shape[:-1], 1))], axis=-1)
        near, far = (over[..., end] for end in np.split(place, 2))
        return self.penalty_weight * (
            outcome.violation + jnp.where(near > far, near, far).sum(axis=-1)
        )

    def reward(self, outcome: Outcome) -> Array:
        return -outcome.cost - self.penalty(outcome)

    def discounted(self, values: Array) -> Array:
        """The discounted sum over the last axis. Of rewards, that is the return."""
        return jnp.sum(values * self.discount ** jnp.arange(values.shape[-1]), axis=-1)


def _joined(plants: Dispatch, loads: Dispatch) -> Dispatch:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), plants, loads)
