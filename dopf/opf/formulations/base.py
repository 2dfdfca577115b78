"""What every formulation offers to a problem, and the equations that all of them share."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from dopf.errors import InputError
from dopf.grid import Generators, Network, PiBranches
from dopf.opf.model import Model
from dopf.opf.program import Expression
from dopf.pytree import Array, Index


class GridState(NamedTuple):
    """The network as a formulation sees it. What it has no notion of is None."""

    vm: Array  #: (..., nodes) p.u.
    va: Array | None  #: degrees
    gap: Array | None  #: the MVA that a relaxation loses in the branches with no current to match


class Injections:
    """The loads, the generation and the source's power, with no network between them yet.

    Powers are in ``model.unit``, except ``source_p`` and ``source_q``, which are in MW and Mvar.
    """

    convex: ClassVar[bool] = True

    def __init__(self, model: Model) -> None:
        self.model, self.network, self.program = model, model.network, model.program
        network, program, size = model.network, model.program, model.network.size
        #: Turns an admittance in the file's per unit into one in the solver's.
        self.rebase = network.base_mva / model.unit
        self.load_p = program.parameter("load_p", size, lambda x: x.conditions.load_p)
        self.load_q = program.parameter("load_q", size, lambda x: x.conditions.load_q)
        self.load_p, self.load_q = self.load_p * (1 / model.unit), self.load_q * (1 / model.unit)

        units, regulated = network.generators, network.regulated_nodes
        fixed = np.where(units.slack, 0, [units.p, units.q]) / model.unit
        ports = model.devices.wiring.port_matrix(network)
        #: What the devices and the generators other than the slack ones inject, per node.
        self.generation_p, self.generation_q = (
            program.linear(ports[:size], power)
            + program.constant(np.bincount(units.node, own, size).astype(float))
            for power, own in zip((model.p_per_unit, model.q_per_unit), fixed, strict=True)
        )
        if len(regulated):
            support = program.variable("regulating_q", len(regulated))
            self.generation_q += program.spread(support, regulated, size)
        self.supply_p = program.variable("supply_p", len(network.source.node))
        self.supply_q = program.variable("supply_q", len(network.source.node))
        self.source_p, self.source_q = model.unit * self.supply_p, model.unit * self.supply_q

    def slack_generators(self) -> tuple[Generators, Expression, Expression]:
        """The generators that stand for the source, and their active and reactive power."""
        units = self.network.generators.take(np.flatnonzero(self.network.generators.slack))
        place = np.argmax(units.node[:, None] == self.network.source.node, axis=1)
        take = self.program.take
        return units, take(self.supply_p, place), take(self.supply_q, place)


class Formulation(Injections, abc.ABC):
    """The power balance of a network, stated on construction. Limits are added on request."""

    #: Whether every AC solution is one of its own, so that its optimum is a lower bound.
    relaxation: ClassVar[bool] = False
    #: The squared voltage magnitude, (periods, nodes), in p.u.
    voltage_sq: Expression

    def __init__(self, model: Model) -> None:
        self.check(model.network)
        super().__init__(model)
        self.held: Index = np.zeros(0, int)

    @classmethod
    def check(cls, network: Network) -> None:
        """Refuse a network that the formulation cannot describe."""

    @abc.abstractmethod
    def terminal_flow(self, terminals: Index) -> list[Expression]:
        """Components whose norm is what the ratings of these terminals bound."""

    @abc.abstractmethod
    def bound_angles(self, name: str, branches: Index, sign: int, most: Array) -> None:
        """Keep ``sign`` times the angle across some branches at or below ``most`` radians."""

    @abc.abstractmethod
    def read(self, values: dict[str, Array]) -> GridState:
        """The state at some values of the program's variables. JAX can trace this."""

    def hold(self, nodes: Index) -> None:
        """Fix the voltage magnitude of slack or regulated nodes at their set-points."""
        network, units = self.network, self.network.generators
        level = np.zeros(network.size)
        level[units.node[units.regulating]] = units.v_set[units.regulating]
        level[network.source.node] = network.source.vm
        self.held = nodes
        self.fix_magnitude("held_voltage", nodes, level[nodes])

    def fix_magnitude(self, name: str, nodes: Index, level: Array) -> None:
        program = self.program
        program.equal(name, program.take(self.voltage_sq, nodes) - program.constant(level**2))

    def bound_magnitude(
        self, name: str, nodes: Index, sign: int, level: Array, slack: Expression
    ) -> None:
        """Keep ``sign * (magnitude - level)`` at or below the slack, to first order in it."""
        program = self.program
        beyond = program.take(self.voltage_sq, nodes) - program.constant(level**2)
        program.at_most(name, program.times(sign / (2 * level), beyond) - slack)

    def limit_voltages(self) -> None:
        network = self.network
        low, high = np.asarray(network.v_min), np.asarray(network.v_max)
        free = ~np.isin(np.arange(network.size), self.held)
        pinned = np.flatnonzero(
            free & (low == high) & np.isin(range(len(low)), network.slack_nodes)
        )
        self.fix_magnitude("pinned_voltage", pinned, low[pinned])
        free[pinned] = False
        for name, word, sign, level in ("v_min", "lower", -1, low), ("v_max", "upper", 1, high):
            nodes = np.flatnonzero(free & (level > 0) & np.isfinite(level))
            labels = [
                f"the {word} voltage limit of {level[n]:g} p.u. at bus {network.node_names[n]}"
                for n in nodes
            ]
            slack = self.program.slack(name, labels, "p.u.")
            self.bound_magnitude(name, nodes, sign, level[nodes], slack)

    def limit_branches(self) -> None:
        branches, program = self.network.branches, self.program
        terminals = self.rated_terminals()
        if not len(terminals):
            return
        rating = np.asarray(branches.rating)[terminals]
        labels = [
            f"the rating of {most:g} MVA of branch {branches.names[branches.terminal_branch[k]]} "
            f"at bus {self.network.node_names[branches.terminal_node[k]]}"
            for k, most in zip(terminals, rating, strict=True)
        ]
        slack = program.slack("rating", labels, "%", 100.0)
        self.bound_loading(terminals, rating / self.model.unit, slack)

    def rated_terminals(self) -> Index:
        return np.flatnonzero(np.isfinite(self.network.branches.rating))

    def bound_loading(self, terminals: Index, rating: Array, slack: Expression) -> None:
        shares = [self.program.times(1 / rating, part) for part in self.terminal_flow(terminals)]
        self.program.within("rating", shares, self.program.constant(np.ones(len(rating))) + slack)

    def limit_angles(self) -> None:
        branches = self.network.branches
        if not isinstance(branches, PiBranches):
            return
        for name, sign in ("angle_min", -1), ("angle_max", 1):
            degrees = np.asarray(getattr(branches, name))
            if len(rows := np.flatnonzero(np.isfinite(degrees))):
                self.bound_angles(name, rows, sign, np.deg2rad(sign * degrees[rows]))

    def angle_slack(self, name: str, rows: Index) -> Expression:
        branches = self.network.branches
        limit = getattr(branches, name)
        labels = [f"the angle limit of {limit[k]:g} degrees on {branches.names[k]}" for k in rows]
        return self.program.slack(name, labels, "degrees", 180 / np.pi)

    def limit_source(self, reactive: bool = True) -> None:
        program, unit = self.program, self.model.unit
        units, p, q = self.slack_generators()
        limits = units.limits
        sides: list[tuple[Any, ...]] = [
            ("p_min", "least active power", "MW", -1, 0, -limits.p_min),
            ("p_max", "greatest active power", "MW", 1, 0, limits.p_max),
        ]
        if reactive:
            sides.append(("q_min", "least reactive power", "Mvar", 0, -1, -limits.q_min))
            sides.append(("q_max", "greatest reactive power", "Mvar", 0, 1, limits.q_max))
            cuts = [] if limits.cuts is None else np.moveaxis(limits.cuts, 0, -1)
            sides += [(f"cut{k}", "capability curve", "Mvar", *cut) for k, cut in enumerate(cuts)]
        for name, what, symbol, a, b, most in sides:
            rows = np.flatnonzero(np.isfinite(most))
            along_p, along_q = (sparse.diags_array(k + np.zeros(len(most))).tocsr() for k in (a, b))
            side = program.linear(along_p[rows], p) + program.linear(along_q[rows], q)
            labels = [f"the {what} of {units.names[row]}" for row in rows]
            slack = program.slack(f"source_{name}", labels, symbol, unit)
            program.at_most(f"source_{name}", side - program.constant(most[rows] / unit) - slack)
        if limits.s_max is not None and len(rows := np.flatnonzero(np.isfinite(limits.s_max))):
            labels = [f"the apparent power of {units.names[row]}" for row in rows]
            radius = program.slack("source_s_max", labels, "MVA", unit)
            radius += program.constant(limits.s_max[rows] / unit)
            program.within("source_s_max", [program.take(x, rows) for x in (p, q)], radius)


def require_balanced(network: Network, who: str) -> None:
    if not isinstance(network.branches, PiBranches) or not network.source.stiff:
        raise InputError(
            f"{network.name} is a multiphase network, which {who} cannot take; the models "
            "'linear' and 'lindistflow' can"
        )
