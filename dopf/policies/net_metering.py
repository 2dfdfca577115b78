"""Rules that act on the net power at a customer's meter."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch, Inverters, Storage, at_nodes, members_of
from dopf.errors import InputError
from dopf.grid import Limits
from dopf.policies.economics import box
from dopf.policies.uncontrolled import own_rule
from dopf.pytree import Array, Index
from dopf.sim.policy import Observation, Policy
from dopf.sim.task import Task


class ExportLimit(Policy):
    """Generators and inverters curtail to keep their node's export to ``share`` of their rating.

    The export is net of the node's load and of its other devices, which follow their own rule.
    Several units at a node add their ``p_max``, and curtail in proportion to their output.
    """

    feedback = False

    def __init__(self, share: float = 0.7) -> None:
        if not 0 <= share <= 1:
            raise InputError(f"share is a share of the rating, from 0 to 1, not {share}")
        self.share = np.array(share, float)

    @classmethod
    def candidates(cls, task: Task) -> list["ExportLimit"]:
        """Settings to tune among, from no limit to no export."""
        return [cls(share) for share in np.linspace(1, 0, 21)]

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        conditions, wiring = observation.conditions, task.devices.wiring
        own = own_rule(task, observation)
        limited, rating = nameplate(task, Inverters)

        def at_node(power: Array) -> Array:
            return wiring.total(at_nodes(task.network, task.devices, power))

        load = wiring.total(conditions.load_p)
        excess = at_node(own.p) - load - self.share * at_node(rating.p_max)
        output = limited * jnp.maximum(own.p, 0)
        kept = 1 - (output > 0) * jnp.clip(_ratio(excess, at_node(output)), 0, 1)
        return Dispatch(kept * own.p, kept * own.q)


class SelfConsumption(Policy):
    """A battery charges from the surplus at its bus, and discharges to cover the load there.

    The phases of a bus share one meter, and all other devices follow their own rule. A battery must
    end the day with the energy that it began with. So it draws on that energy only in the first
    half of the day, and only if a generator at its bus can bring it back. At a bus that never has a
    surplus, it therefore stays idle.
    """

    feedback = False

    def __call__(self, task: Task, observation: Observation) -> Dispatch:
        network, devices, conditions = task.network, task.devices, observation.conditions
        own = own_rule(task, observation)
        bus = np.unique(network.bus_names, return_inverse=True)[1]

        def at_bus(power: Array) -> Array:
            """From (..., nodes) to the total at each device's bus, (..., devices)."""
            return jnp.zeros_like(power).at[..., bus].add(power)[..., bus[devices.node]]

        stores, rating = nameplate(task, Storage)
        demand = at_bus(conditions.load_p - at_nodes(network, devices, ~stores * own.p))
        wanted = demand * _ratio(rating.s_max, at_bus(at_nodes(network, devices, rating.s_max)))
        generating = beside_generation(task)
        p = own.p
        for group, rows, seen, state in members_of(devices, conditions, observation.devices):
            if isinstance(group, Storage):
                state = group.initial_state() if state is None else state
                spare = group.describe(seen, state).power(
                    jnp.minimum(group.initial - state.energy, 0)
                )
                refills = generating[rows] & (state.left > group.steps / 2)
                most = jnp.where(refills, jnp.inf, spare)
                p = p.at[..., rows].set(jnp.minimum(wanted[..., rows], most))
        return own.replace(p=jnp.clip(p, observation.limits.p_min, observation.limits.p_max))


def beside_generation(task: Task) -> Index:
    """A mask of the devices whose bus has a generator or an inverter."""
    bus = np.array(task.network.bus_names)[task.devices.node]
    return np.isin(bus, bus[nameplate(task, Inverters)[0]])


def nameplate(task: Task, kinds: Any) -> tuple[Index, Limits]:
    """A mask of the devices of some classes, and their finite ratings; the others' are zero.

    Where a device has no ``s_max``, its largest active power stands for it.
    """
    mask, sides = np.zeros(task.devices.size, bool), jnp.zeros((5, task.devices.size))
    for group, rows, *_ in members_of(task.devices, Conditions.nominal(task.network, task.devices)):
        if isinstance(group, kinds):
            (p_min, q_min), (p_max, q_max) = box(task, group.rating)
            s_max = jnp.inf if group.rating.s_max is None else group.rating.s_max
            s_max = jnp.where(jnp.isfinite(s_max), s_max, jnp.maximum(p_max, -p_min))
            mask[rows] = True
            sides = sides.at[:, rows].set(jnp.stack([p_min, p_max, q_min, q_max, s_max]))
    return mask, Limits(*sides)


def _ratio(part: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1.0), 0.0)
