"""A radial network as the operator sees it: branch flows, in units of a typical power."""

from typing import cast

import numpy as np

from dopf.grid import Network, PiBranches, radial_tree
from dopf.pytree import Array, Index, PyTree, static

#: An impedance below this, in the feeder's units, is a switch.
SWITCH = 1e-7


class Feeder(PyTree):
    """The source's nodes come first, and the others follow their parents, each with its branch.

    A branch's *state* is ``(l, P, Q, v)``: its squared current, the power that enters its
    impedance, and its parent's squared voltage. All but the cone and the ratings is linear in it.
    """

    nodes: Index = static()  #: the network's, in this order
    parent: Index = static()  #: per branch
    unit: float = static()  #: MVA
    held: Array  #: (nodes,): the squared voltages at no load
    size: Array  #: per branch: the magnitude of its impedance
    near: Array  #: the squared voltage ahead of the impedance, per unit of the parent's
    far: Array  #: (branches, 4): the child's squared voltage
    taken: Array  #: (branches, 2, 4): what the child must inject for this branch and its shunts
    source_shunt: Array  #: (sources, 2)
    #: The limits are ``|squared @ state|^2 + linear @ state + constant <= 0``, (limits, branches).
    squared: Array
    linear: Array
    constant: Array
    fixed: Array  #: (2, nodes) in the network's order: MW and Mvar of generators left in it

    @staticmethod
    def describes(network: Network) -> bool:
        """Whether the branch-flow equations hold exactly: the network is balanced and radial,
        with constant-power loads and no PV bus.
        """
        plain = network.source.stiff and network.load_models is None and network.balanced
        radial = radial_tree(network) is not None and len(network.branches.names) > 0
        return plain and radial and not len(network.regulated_nodes)

    @classmethod
    def of(cls, network: Network, unit: float) -> "Feeder":
        tree, lines = radial_tree(network), cast(PiBranches, network.branches)
        assert tree is not None
        roots, child, rebase = network.source.node, tree.order, network.base_mva / unit
        nodes, branch, down = np.r_[roots, child], tree.branch[child], tree.downward[child]
        parent = np.argsort(nodes)[tree.parent[child]]
        r, x = lines.r[branch] / rebase, lines.x[branch] / rebase
        one, current, p, q, v = np.ones((len(child), 1)), *np.eye(4)[:, None]

        def ends(from_end: Array, to_end: Array) -> tuple[Array, Array]:
            """At the parent's end and at the child's, as columns."""
            pair = from_end[branch], to_end[branch]
            return np.where(down, *pair)[:, None], np.where(down, *pair[::-1])[:, None]

        taps = ends(lines.ratio**-2.0, np.ones(len(lines.r)))
        shunts = ends(lines.g_from - 1j * lines.b_from, lines.g_to - 1j * lines.b_to)
        z, sent = (r + 1j * x)[:, None], one * (p + 1j * q)
        levels = taps[0] * v, taps[0] * v - 2 * (z.conj() * sent).real + np.abs(z) ** 2 * current
        far, series = levels[1] / taps[1], (sent, z * current - sent)
        drawn = rebase * (network.shunt_g - 1j * network.shunt_b)[nodes]
        np.add.at(drawn, parent, rebase * (shunts[0] * taps[0])[:, 0])
        drawn[len(roots) :] += rebase * (shunts[1] * taps[1])[:, 0]
        held = np.r_[np.asarray(network.source.vm) ** 2, np.zeros(len(child))]
        for k, above in enumerate(parent):
            held[len(roots) + k] = far[k, 3] * held[above]

        low, high = np.maximum(network.v_min[child], 0) ** 2, network.v_max[child] ** 2
        limits = [(0 * sent, -far, np.where(low > 0, low, -np.inf)), (0 * sent, far, -high)]
        ratings = ends(*np.reshape(lines.rating, (2, -1)) / unit)
        for rating, power, level, shunt, tap in zip(
            ratings, series, levels, shunts, taps, strict=True
        ):
            shunt, bound = rebase * shunt, np.where(np.isfinite(rating[:, 0]), -1.0, -np.inf)
            if lines.rated == "power":
                limits.append(((power + shunt * level) / rating, 0 * far, bound))
            else:
                total = current + np.abs(shunt) ** 2 * level + 2 * (power * shunt.conj()).real
                limits.append((0 * sent, tap * total / rating**2, bound))
        kept = limits[:2] + [limit for limit in limits[2:] if np.isfinite(limit[2]).any()]
        squared, linear, constant = map(np.array, zip(*kept, strict=True))
        # A limit that does not apply becomes one that always holds.
        real = np.isfinite(constant)
        units = network.generators
        fixed = np.where(units.slack, 0, [units.p, units.q])
        return cls(
            nodes,
            parent,
            unit,
            held,
            np.abs(z[:, 0]),
            taps[0][:, 0],
            far,
            _planar(series[1] + drawn[len(roots) :, None] * far, 1),
            _planar((drawn * held)[: len(roots)], 1),
            _planar(squared, 2),
            real[..., None] * linear,
            np.where(real, constant, -1.0),
            np.array([np.bincount(units.node, own, network.size) for own in fixed], float),
        )

    @property
    def sources(self) -> int:
        return len(self.nodes) - len(self.parent)


def _planar(values: Array, axis: int) -> Array:
    return np.stack([values.real, values.imag], axis)
