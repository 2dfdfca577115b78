"""The DC model: active power alone, no losses, every voltage at 1 p.u."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from dopf.grid import Network, PiBranches
from dopf.opf.formulations.base import Formulation, GridState, require_balanced
from dopf.opf.model import Model
from dopf.opf.program import Expression, selection
from dopf.pytree import Array, Index


class DC(Formulation):
    """MATPOWER's: a branch carries ``(angle difference - shift) / (x * ratio)``."""

    @classmethod
    def check(cls, network: Network) -> None:
        require_balanced(network, "the DC model")

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        branches = cast(PiBranches, model.network.branches)
        network, program, size = self.network, self.program, self.network.size
        incidence = selection(branches.from_node, size) - selection(branches.to_node, size)
        angle = program.variable("angle", size)
        self.flow = program.variable("flow", len(branches.names))
        self.across = program.linear(incidence, angle)
        self.voltage_sq = program.constant(np.ones(size))
        drop = program.times(branches.x * branches.ratio / self.rebase, self.flow)
        program.equal(
            "angle_drop", self.across - drop - program.constant(np.deg2rad(branches.shift))
        )
        reference = program.constant(np.deg2rad(network.source.va))
        program.equal("reference_angle", program.take(angle, network.source.node) - reference)
        demand = self.load_p + program.constant(self.rebase * network.shunt_g)
        supply = self.generation_p + program.spread(self.supply_p, network.source.node, size)
        program.equal("balance", program.linear(incidence.T, self.flow) + demand - supply)
        program.equal("no_reactive_supply", self.supply_q)

    def hold(self, nodes: Index) -> None:
        """There are no voltage magnitudes to hold."""

    def limit_voltages(self) -> None:
        """There are no voltage magnitudes to limit."""

    def limit_source(self, reactive: bool = False) -> None:
        super().limit_source(reactive)

    def rated_terminals(self) -> Index:
        """Both ends carry the same, so only the one with the lower rating counts."""
        rating = np.reshape(self.network.branches.rating, (2, -1))
        lower = np.arange(rating.shape[1]) + rating.shape[1] * rating.argmin(axis=0)
        return lower[np.isfinite(rating.min(axis=0))]

    def terminal_flow(self, terminals: Index) -> list[Expression]:
        return [self.program.take(self.flow, self.network.branches.terminal_branch[terminals])]

    def bound_loading(self, terminals: Index, rating: Array, slack: Expression) -> None:
        share = self.program.times(1 / rating, *self.terminal_flow(terminals))
        self.program.at_most("rating_forward", share - 1 - slack)
        self.program.at_most("rating_backward", -share - 1 - slack)

    def bound_angles(self, name: str, branches: Index, sign: int, most: Array) -> None:
        beyond = sign * self.program.take(self.across, branches) - self.program.constant(most)
        self.program.at_most(name, beyond - self.angle_slack(name, branches))

    def read(self, values: dict[str, Array]) -> GridState:
        return GridState(jnp.ones_like(values["angle"]), jnp.rad2deg(values["angle"]), None)
