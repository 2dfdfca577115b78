"""The cost of a step, as a weighted sum of named terms."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch, source_cost
from dopf.devices.flexible import HOURS, PRICE
from dopf.errors import InputError, listing
from dopf.flow import Flow
from dopf.grid import Network
from dopf.opf.coupled import generators
from dopf.pytree import Array, PyTree

TERMS = ("energy", "voltage", "generation", "degradation", "losses", "priced_losses")
#: The devices' cost plus the source's, which is what an optimal power flow minimises.
_PLAIN = ("energy", "generation", "degradation")


class Objective(PyTree):
    """The cost of a step: each term in ``weights``, times its weight.

    | term | is |
    |---|---|
    | ``energy`` | what the source's power costs |
    | ``generation`` | the cost of generators and inverters |
    | ``degradation`` | that of all other devices, with any penalty for a shortfall |
    | ``voltage`` | the squared deviation from ``reference`` in p.u., summed over the nodes |
    | ``losses`` | the MWh lost in branches and shunts |
    | ``priced_losses`` | a quarter of an hour's losses at the signal ``curtailment_price`` |
    """

    #: By default ``energy``, ``generation`` and ``degradation``, each with a weight of 1.
    weights: dict[str, Array] = dataclasses.field(
        default_factory=lambda: dict.fromkeys(_PLAIN, 1.0)
    )
    reference: Array = 1.0  #: p.u.
    discount: Array = 1.0  #: per step, in the return of an episode

    def __post_init__(self) -> None:
        if not isinstance(self.weights, dict) or not self.weights:
            raise InputError(f"weights must be a dict of some of the terms {listing(TERMS)}")
        if unknown := [name for name in self.weights if name not in TERMS]:
            raise InputError(f"there is no term {listing(unknown)}; there are {listing(TERMS)}")

    @property
    def plain(self) -> bool:
        """Whether this is a positive multiple of the devices' cost plus the source's."""
        unit = self.weights.get("energy", 0.0)
        return bool(np.all(unit > 0)) and all(
            np.all(self.weights.get(name, 0.0) == unit * (name in _PLAIN)) for name in TERMS
        )

    def terms(
        self,
        network: Network,
        devices: Devices,
        dispatch: Dispatch,
        conditions: Conditions,
        flow: Flow,
        state: Any = None,
    ) -> dict[str, Array]:
        """Each of its terms, unweighted."""
        own, generates = devices.cost(dispatch, conditions, state), generators(devices)
        hours = conditions.signals.get("hours", np.ones(1))
        formulas = {
            "energy": lambda: source_cost(network, flow.source_p, flow.source_q, conditions),
            "voltage": lambda: _deviation(network, flow.vm - self.reference),
            "generation": lambda: jnp.where(generates, own, 0.0).sum(-1),
            "degradation": lambda: jnp.where(generates, 0.0, own).sum(-1),
            "losses": lambda: (hours * losses(network, flow)[..., None])[..., 0],
            "priced_losses": lambda: (
                HOURS * conditions.signals[PRICE][..., 0] * losses(network, flow)
            ),
        }
        return {name: formulas[name]() for name in TERMS if name in self.weights}

    def total(self, terms: dict[str, Array]) -> Array:
        return sum(self.weights[name] * term for name, term in terms.items())


def losses(network: Network, flow: Flow) -> Array:
    """The sum of all injections, the source's included, in MW."""
    return flow.losses + network.base_mva * jnp.sum(network.shunt_g * flow.vm**2, axis=-1)


def _deviation(network: Network, difference: Array) -> Array:
    """The sum of squares over the nodes that have limits and are not held by the source."""
    free = ~np.isin(np.arange(network.size), network.slack_nodes)
    return jnp.where(network.watched & free, difference**2, 0.0).sum(-1)
