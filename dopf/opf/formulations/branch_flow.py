"""The second-order cone relaxation of the branch-flow equations."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from dopf.errors import InputError
from dopf.grid import Network, PiBranches, radial_tree
from dopf.opf.formulations.base import Formulation, GridState, require_balanced
from dopf.opf.formulations.phasors import Phasor
from dopf.opf.model import Model
from dopf.opf.program import Expression, selection
from dopf.pytree import Array, Index


class BranchFlow(Formulation):
    """For balanced networks. A meshed one also loses the law that angles add up around a loop.

    With ``S`` the power into a branch's series impedance ``z``, ``l`` its squared current and
    ``w`` the squared voltage behind the tap: ``v_to = w - 2 Re(conj(z) S) + |z|^2 l``, and
    ``|S|^2 <= w l`` in place of the equality.
    """

    relaxation = True

    @classmethod
    def check(cls, network: Network) -> None:
        require_balanced(network, "the SOCP model")
        if network.load_models is not None:
            raise InputError(
                f"{network.name} has loads that depend on voltage, which the SOCP model cannot "
                "take; the model 'linear' can"
            )

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.branches = branches = cast(PiBranches, model.network.branches)
        network, program, count = self.network, self.program, len(branches.names)
        times = program.times
        self.impedance = z = (branches.r + 1j * branches.x) / self.rebase
        #: Each branch's variables are in units of the power it may carry, to keep its cone round.
        self.reach = reach = _reach(network, branches, model.node_power / model.unit)
        self.voltage_sq = program.variable("voltage_sq", network.size)
        flow = Phasor.variable(program, "flow", np.zeros(count, complex))
        # Nothing would press a switch's cone shut, and the solver could not tell where it stands.
        switch = (np.abs(z) < 1e-5) & (np.abs(z) * reach**2 < 1e-8)
        if branches.rated == "current":
            switch &= ~np.isfinite(branches.rating).reshape(2, -1).any(axis=0)
        self.lossy = np.flatnonzero(~switch)
        current_sq = program.variable("current_sq", len(self.lossy))
        self.near_sq = times(branches.ratio**-2, program.take(self.voltage_sq, branches.from_node))
        self.far_sq = program.take(self.voltage_sq, branches.to_node)
        lossy, near_sq = flow.take(self.lossy), program.take(self.near_sq, self.lossy)
        legs = [2 * lossy.real, 2 * lossy.imag, near_sq - current_sq]
        program.within("relaxed_current", legs, near_sq + current_sq)

        self.sent = flow.scaled(reach)
        self.current_sq = times(reach**2, program.spread(current_sq, self.lossy, count))
        self.received = self.sent - self._real(self.current_sq).scaled(z)
        drop = 2 * self.sent.scaled(z.conj()).real - times(np.abs(z) ** 2, self.current_sq)
        program.equal("voltage_drop", self.far_sq - self.near_sq + drop)
        self.near_shunt = self.rebase * (branches.g_from + 1j * branches.b_from)
        self.far_shunt = self.rebase * (branches.g_to + 1j * branches.b_to)
        into_near = self.sent + self._real(self.near_sq).scaled(self.near_shunt.conj())
        into_far = self._real(self.far_sq).scaled(self.far_shunt.conj()) - self.received
        self.terminal_power = self._by_terminal(into_near, into_far)

        shunt = self.rebase * (network.shunt_g - 1j * network.shunt_b)
        mismatch = self.terminal_power.mapped(selection(branches.terminal_node, network.size).T)
        mismatch += self._real(self.voltage_sq).scaled(shunt)
        mismatch += Phasor(program, self.load_p, self.load_q)
        mismatch -= Phasor(program, self.generation_p, self.generation_q)
        supply = Phasor(program, self.supply_p, self.supply_q)
        (mismatch - supply.mapped(selection(network.source.node, network.size).T)).vanish("balance")
        self._tie_parallel_branches()

    def _real(self, expression: Expression) -> Phasor:
        return Phasor(
            self.program, expression, self.program.constant(np.zeros(expression.shape[1]))
        )

    def _by_terminal(self, near: Phasor, far: Phasor) -> Phasor:
        ends = np.split(np.arange(2 * len(self.branches.names)), 2)
        first, second = (selection(rows, 2 * len(rows)).T for rows in ends)
        return near.mapped(first) + far.mapped(second)

    def _voltage_product(self) -> Phasor:
        """The from voltage times the conjugate of the to voltage."""
        tap = self.branches.ratio * np.exp(1j * np.deg2rad(self.branches.shift))
        return (self._real(self.near_sq) - self.sent.scaled(self.impedance.conj())).scaled(tap)

    def _tie_parallel_branches(self) -> None:
        ends = np.stack([self.branches.from_node, self.branches.to_node], axis=1)
        _, first, group = np.unique(np.sort(ends), axis=0, return_index=True, return_inverse=True)
        twins = np.flatnonzero(first[group] != np.arange(len(ends)))
        leaders, product = first[group][twins], self._voltage_product()
        own, shared = product.take(twins), product.take(leaders)
        direction = np.where(ends[twins, 0] == ends[leaders, 0], 1.0, -1.0)
        self.program.equal("parallel_real", own.real - shared.real)
        self.program.equal("parallel_imag", own.imag - self.program.times(direction, shared.imag))

    def terminal_flow(self, terminals: Index) -> list[Expression]:
        power = self.terminal_power.take(terminals)
        return [power.real, power.imag]

    def bound_loading(self, terminals: Index, rating: Array, slack: Expression) -> None:
        if self.branches.rated == "power":
            return super().bound_loading(terminals, rating, slack)
        # A terminal's squared current, charging included, is linear in the variables.
        current_sq = self._real(self.current_sq)
        near = self._real(self.near_sq).scaled(np.abs(self.near_shunt) ** 2)
        near = (near + current_sq + self.sent.scaled(2 * self.near_shunt)).scaled(
            self.branches.ratio**-2
        )
        far = self._real(self.far_sq).scaled(np.abs(self.far_shunt) ** 2)
        far += current_sq - self.received.scaled(2 * self.far_shunt)
        share_sq = self._by_terminal(near, far).take(terminals).scaled(rating**-2).real
        return self.program.at_most("rating", (share_sq - 1) / 2 - slack)

    def bound_angles(self, name: str, branches: Index, sign: int, most: Array) -> None:
        # A wider limit is no half-plane around the angles that occur.
        branches, most = branches[np.abs(most) < np.pi / 2], most[np.abs(most) < np.pi / 2]
        turned = self._voltage_product().take(branches).scaled(np.exp(-1j * sign * most))
        self.program.at_most(name, sign * turned.imag - self.angle_slack(name, branches))

    def read(self, values: dict[str, Array]) -> GridState:
        voltage_sq = jnp.maximum(values["voltage_sq"], 1e-12)
        near_sq = voltage_sq[..., self.branches.from_node] / self.branches.ratio**2
        flow_sq = values["flow_real"] ** 2 + values["flow_imag"] ** 2
        invented = values.get("current_sq", 0.0) - (flow_sq / near_sq)[..., self.lossy]
        weight = (np.abs(self.impedance) * self.reach**2)[self.lossy]
        gap = self.model.unit * jnp.sum(weight * invented, axis=-1)
        return GridState(jnp.sqrt(voltage_sq), None, jnp.maximum(gap, 0.0))


def _reach(network: Network, branches: PiBranches, node_power: Array) -> Array:
    """What each branch would carry if all the nodes drew their typical power from the source."""
    reach = np.ones(len(branches.names))
    if (tree := radial_tree(network)) is not None:
        below = np.array(node_power)
        for node in tree.order[::-1]:
            below[tree.parent[node]] += below[node]
        reach[tree.branch[tree.order]] = np.maximum(below[tree.order] / 2, 0.05)
    return reach
