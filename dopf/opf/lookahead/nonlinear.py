"""The two models with losses: the AC equations, and their second-order cone relaxation.

Powers are in MW and Mvar, and currents in MVA at 1 p.u., so that rows are of the order of one.
"""

import dataclasses

import numpy as np

from dopf.grid import Network, PiBranches
from dopf.opf.lookahead.actions import Actions, Outlook
from dopf.opf.sparse import SparseProgram
from dopf.pytree import Array, Index


@dataclasses.dataclass(frozen=True)
class _Grid:
    network: Network
    controls: Array  #: see `control_effect`
    loss_scale: float

    def _balance(self, program: SparseProgram, outlook: Outlook, actions: Actions) -> Index:
        """Rows (2, scenarios, steps, nodes) that still need the P and Q that leave each node.

        The losses, which are the sum of all injections, join the cost.
        """
        source, power = self.network.source.node, np.stack([outlook.power.real, outlook.power.imag])
        effect = np.stack([self.controls.real, self.controls.imag])
        rows = program.equations(power.shape, value=power)
        supplied = program.variables((*power.shape[:-1], len(source)))
        program.add(rows[..., source], (supplied, -1))
        program.add(rows[..., None, :], (actions.controls[..., None], -effect[:, None, None]))
        total = power[0].sum(axis=-1)
        losses = program.variables(total.shape, cost=self.loss_scale * outlook.price)
        lost = program.equations(total.shape, (losses, 1), value=total)
        program.add(lost[..., None], (supplied[0], -1), (actions.controls, -effect[0].sum(axis=1)))
        return rows

    def _limits(
        self, program: SparseProgram, outlook: Outlook
    ) -> tuple[list[tuple[Index, Index, float]], Index, Index]:
        """Rows that still need squared voltages, as (rows, nodes, sign); then rows that still need
        squared currents, and their terminals.
        """
        network, weight = self.network, outlook.weight[..., None]
        free = ~np.isin(np.arange(network.size), network.source.node)

        def rows(bound: Array, sign: float, unit: float) -> Index:
            return outlook.limits(program, sign * bound**2, weight * unit / (2 * bound))

        voltages = []
        for bound, sign in (network.v_min, -1.0), (network.v_max, 1.0):
            nodes = np.flatnonzero(free & (bound > 0) & np.isfinite(bound))
            voltages.append((rows(bound[nodes], sign, 1.0), nodes, sign))
        rated = np.flatnonzero(np.isfinite(network.branches.rating))
        # Both ends of a branch have a row, and the reward counts the branch once.
        return voltages, rows(network.branches.rating[rated], 1.0, 0.5 / network.base_mva), rated


@dataclasses.dataclass(frozen=True)
class ACGrid(_Grid):
    """(71) to (79): rectangular voltages ``e + jf``, and the current into each terminal."""

    no_load: Array  #: the complex voltages that the search starts from

    def state(self, program: SparseProgram, outlook: Outlook, actions: Actions) -> None:
        network, branches, base = self.network, self.network.branches, self.network.base_mva
        shape, fixed = outlook.weight.shape, np.isin(range(network.size), network.source.node)
        e, f = (
            program.variables((*shape, network.size), *_held(fixed, x, -2.0, 2.0), start=x)
            for x in (self.no_load.real, self.no_load.imag)
        )
        real, imag = current = program.variables((2, *shape, len(branches.terminal_node)))
        (terminal, node), y = branches.pattern, base * np.asarray(branches.admittance())
        ohm = program.equations(current.shape, (current, -1))[..., terminal]
        program.add(ohm[0], (e[..., node], y.real), (f[..., node], -y.imag))
        program.add(ohm[1], (e[..., node], y.imag), (f[..., node], y.real))

        (p, q), at = self._balance(program, outlook, actions), branches.terminal_node
        program.add(p[..., at], (e[..., at], real, 1), (f[..., at], imag, 1))
        program.add(q[..., at], (f[..., at], real, 1), (e[..., at], imag, -1))
        voltages, heating, rated = self._limits(program, outlook)
        for x, i in (e, real), (f, imag):
            program.add(p, (x, x, base * network.shunt_g))
            program.add(q, (x, x, -base * network.shunt_b))
            program.add(heating, (i[..., rated], i[..., rated], 1))
            for rows, nodes, side in voltages:
                program.add(rows, (x[..., nodes], x[..., nodes], side))


@dataclasses.dataclass(frozen=True)
class ConeGrid(_Grid):
    """The bus-injection cone (82) to (88), after a linear change of variables.

    With ``w = sqrt(2) u``, the product ``R + jT`` is ``w_m - conj(z) (P + jQ)``, and (87) reads
    ``P**2 + Q**2 <= w_m * l`` for the squared current ``l``. The set is the same. In ``R`` and
    ``T`` a current is a difference of numbers near one, which a solver's tolerance would swamp.
    """

    def state(self, program: SparseProgram, outlook: Outlook, actions: Actions) -> None:
        network, line, base = self.network, self.network.branches, self.network.base_mva
        assert isinstance(line, PiBranches)
        shape, level = outlook.weight.shape, np.zeros(network.size)
        level[network.source.node] = network.source.vm**2
        w = program.variables((*shape, network.size), *_held(level > 0, level, 0.0, 4.0))
        near, far, step = w[..., line.from_node], w[..., line.to_node], line.ratio**-2.0
        p, q = program.variables((2, *near.shape))
        current_sq = program.variables(near.shape, 0.0)
        r, x = line.r / base, line.x / base
        drop = (p, 2 * r), (q, 2 * x), (current_sq, -(r**2) - x**2)
        program.equations(near.shape, (far, 1), (near, -step), *drop)
        program.rows(near.shape, (p, p, 1), (q, q, 1), (near, current_sq, -step), high=0.0)

        active, reactive = self._balance(program, outlook, actions)
        g, b, g_to, b_to = (base * y for y in (line.g_from, line.b_from, line.g_to, line.b_to))
        program.add(active, (w, base * network.shunt_g))
        program.add(reactive, (w, -base * network.shunt_b))
        program.add(active[..., line.from_node], (p, 1.0), (near, g * step))
        program.add(reactive[..., line.from_node], (q, 1.0), (near, -b * step))
        program.add(active[..., line.to_node], (p, -1.0), (current_sq, r), (far, g_to))
        program.add(reactive[..., line.to_node], (q, -1.0), (current_sq, x), (far, -b_to))

        voltages, heating, rated = self._limits(program, outlook)
        for rows, nodes, side in voltages:
            program.add(rows, (w[..., nodes], side))
        # A terminal's current is the series current plus that of the shunt at its end.
        for at_near, at_far, by_near, by_far in (
            (current_sq, current_sq, step, 1 + 2 * (g_to * r - b_to * x)),
            (near, far, (g**2 + b**2) * step**2, g_to**2 + b_to**2),
            (p, p, 2 * g * step, -2 * g_to),
            (q, q, -2 * b * step, 2 * b_to),
        ):
            variables = np.concatenate([at_near, at_far], axis=-1)
            program.add(heating, (variables[..., rated], np.r_[by_near, by_far][rated]))


def _held(fixed: Index, value: Array, low: float, high: float) -> tuple[Array, Array]:
    return np.where(fixed, value, low), np.where(fixed, value, high)
