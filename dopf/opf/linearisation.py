"""The quantities that a network limits, as affine functions of the set-points.

The Jacobian is that of the power flow itself, by automatic differentiation. It therefore holds on
any network: three-phase or meshed, with PV buses and with voltage-dependent loads.

    quantities = Quantities.of(network, loading="polygon")
    linear = linearise(model, quantities, devices.wiring, dispatch, conditions)
    holds = (quantities.lower <= linear(other)) & (linear(other) <= quantities.upper)
"""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.devices.wiring import Wiring
from dopf.flow import Flow, FlowModel, admittance, branch_flows
from dopf.grid import Network
from dopf.pytree import Array, Index, PyTree, static, traced

Loading = Literal["magnitude", "components", "polygon"]
#: A node below this many p.u. is a neutral, whose voltage gives no reference angle.
_NEUTRAL = 0.3


class Quantities(PyTree):
    """What is watched, with its limits. Call it with a network and a flow for (..., rows).

    The rows are the voltage magnitudes of ``nodes``, the loadings of ``terminals`` as shares of
    their ratings, then the active and the reactive power at each node of the source, all in p.u.
    """

    nodes: Index = static()
    terminals: Index = static()
    #: Radians. Each terminal has one row per direction: the component of its complex flow along
    #: it. Without directions it has one row, the magnitude.
    directions: Index = static()
    sources: int = static()
    #: Per row: ``voltage``, ``rating``, ``source_p`` or ``source_q``.
    kinds: Index = static()
    elements: tuple[str, ...] = static()  #: per row, the name of its node or branch
    labels: tuple[str, ...] = static()  #: per row, for messages: "the voltage at 18"
    lower: Array  #: (rows,), infinite where there is no limit; the source's power has none
    upper: Array

    @classmethod
    def of(
        cls,
        network: Network,
        loading: Loading = "magnitude",
        *,
        sides: int = 16,
        nodes: Index | None = None,
        terminals: Index | None = None,
    ) -> "Quantities":
        """By default of the watched nodes but the slack, and of the rated terminals.

        A loading is the norm of a complex flow. The tangent of that ``"magnitude"`` is only a
        lower bound, and says nothing once the flow reverses. The complex flow itself is nearly
        linear: ``"components"`` gives its active and reactive part, for a cone, and ``"polygon"``
        the ``sides / 2`` two-sided rows of a regular polygon inside the thermal limit. That has a
        corner at unity power factor, and gives away at most ``1 - cos(pi / sides)`` of the rating.

        Give ``nodes`` and ``terminals`` if the network's limits are traced.
        """
        names, branches, source = network.node_names, network.branches, network.source.node
        if nodes is None:
            nodes = np.setdiff1d(np.flatnonzero(network.watched), network.slack_nodes)
        if terminals is None:
            terminals = np.flatnonzero(np.isfinite(branches.rating))
        directions, least, most = {
            "magnitude": (np.zeros(0), -np.inf, 1.0),
            "components": (np.array([0, np.pi / 2]), -1.0, 1.0),
            "polygon": (
                np.arange(1, sides, 2) * np.pi / sides,
                -np.cos(np.pi / sides),
                np.cos(np.pi / sides),
            ),
        }[loading]
        ends = np.repeat(terminals, max(len(directions), 1))
        lines = [branches.names[branch] for branch in branches.terminal_branch[ends]]
        labels = [f"the voltage at {names[node]}" for node in nodes]
        labels += [
            f"the loading of {line} at {names[node]}"
            for line, node in zip(lines, branches.terminal_node[ends], strict=True)
        ]
        for kind in "active", "reactive":
            labels += [f"the {kind} power at {names[node]}" for node in source]
        sizes = len(nodes), len(ends), len(source), len(source)
        space: Any = jnp if traced(network.v_min, network.v_max) else np
        v_min, v_max = (space.asarray(limit)[nodes] for limit in (network.v_min, network.v_max))
        v_min = space.where(v_min > 0, v_min, -np.inf)
        return cls(
            nodes=nodes,
            terminals=terminals,
            directions=directions,
            sources=len(source),
            kinds=np.repeat(["voltage", "rating", "source_p", "source_q"], sizes),
            elements=(*(names[k] for k in nodes), *lines, *2 * [names[k] for k in source]),
            labels=tuple(labels),
            lower=space.concatenate([v_min, np.repeat([least, -np.inf, -np.inf], sizes[1:])]),
            upper=space.concatenate([v_max, np.repeat([most, np.inf, np.inf], sizes[1:])]),
        )

    def rows(self, kind: str) -> Index:
        """The positions of the rows of one of the ``kinds``."""
        return np.flatnonzero(self.kinds == kind)

    def __call__(self, network: Network, flow: Flow) -> Array:
        supply = (power / network.base_mva for power in (flow.source_p, flow.source_q))
        parts = [flow.vm[..., self.nodes], self._loadings(network, flow), *supply]
        return jnp.concatenate(parts, axis=-1)

    def excess(self, values: Array) -> Array:
        """How far each of some rows (..., rows) is beyond its limits, on the host; negative within.

        Both ``"components"`` of a flow count with its magnitude.
        """
        values = np.array(values)
        if len(self.directions) and not self.directions[0]:
            pairs = self.rows("rating").reshape(-1, 2)
            values[..., pairs] = np.linalg.norm(values[..., pairs], axis=-1, keepdims=True)
        return np.maximum(np.asarray(self.lower) - values, values - np.asarray(self.upper))

    def _loadings(self, network: Network, flow: Flow) -> Array:
        if not len(self.terminals):
            return flow.vm[..., :0]
        branches = network.branches
        flows = jax.tree.map(lambda x: x[..., self.terminals], branch_flows(network, flow))
        if not len(self.directions):
            return flows.loading
        share = (flows.p + 1j * flows.q) / branches.rating[self.terminals]
        if branches.rated == "current":
            vm, va = (x[..., branches.terminal_node[self.terminals]] for x in (flow.vm, flow.va))
            share /= admittance.phasor(jnp.where(vm > 0, vm, 1.0), jnp.where(vm > _NEUTRAL, 0, va))
        along = jnp.tensordot(share, np.exp(-1j * self.directions), axes=0).real
        return along.reshape(*share.shape[:-1], -1)


class Linearisation(PyTree):
    """Rows ``offset + slopes . (p, q)``. Leading axes are those of the point it was taken at.

    Where that point has no power flow, ``converged`` is false and the rows mean nothing.
    """

    offset: Array  #: (..., rows): the rows with every set-point at zero
    slopes: Array  #: (..., rows, 2, injections), per MW and Mvar injected
    load_slopes: Array  #: (..., rows, 2, loads), per MW and Mvar of further nominal load
    converged: Array  #: (...,)

    def __call__(self, dispatch: Dispatch) -> Array:
        """The rows, (..., rows), under set-points (..., injections)."""
        p, q = dispatch.p[..., None, :], dispatch.q[..., None, :]
        return self.offset + (self.slopes[..., 0, :] * p + self.slopes[..., 1, :] * q).sum(-1)

    def through(self, dispatch: Dispatch, rows: Array) -> "Linearisation":
        """With the same slopes, shifted to give ``rows`` at ``dispatch``."""
        return self.replace(offset=self.offset + rows - self(dispatch))


@jax.jit
def linearise(
    model: FlowModel,
    quantities: Callable[[Network, Flow], Array],
    wiring: Wiring,
    around: Dispatch,
    conditions: Conditions,
    loads: Array | None = None,
) -> Linearisation:
    """The first-order expansion of ``quantities`` at each sample of a batch.

    Args:
        model: The power flow to differentiate: AC, or a linear model.
        quantities: `Quantities`, or any pytree that is called likewise (`jax.tree_util.Partial`).
        wiring: That of the injections: ``devices.wiring``, or `Wiring.at` some nodes.
        around: The set-points to expand at, (..., injections).
        conditions: The loads to expand at. Their leading axes broadcast with the set-points'.
        loads: The nodes for ``load_slopes``. These differ from the negative of an injection's
            where a load depends on the voltage or is connected in delta.
    """
    network, count = model.network, wiring.size
    loads = np.zeros(0, int) if loads is None else loads

    def plus(power: Array, at: Array, more: Array) -> Array:
        return jnp.asarray(power, float).at[..., at].add(more)

    def rows(change: Array) -> tuple[Array, tuple[Array, Array]]:
        # Samples are independent, so one change of them all gives the slopes of each.
        p, q = (
            own + wiring.at_ports(network, x)
            for own, x in zip(given, change[:, :count], strict=True)
        )
        load_p = plus(conditions.load_p, loads, change[0, count:])
        load_q = plus(conditions.load_q, loads, change[1, count:])
        flow = model(p, q, load_p=load_p, load_q=load_q)
        values = quantities(network, flow)
        return values, (values, flow.converged)

    given = [wiring.at_ports(network, power) for power in (around.p, around.q)]
    slopes, (values, converged) = jax.jacfwd(rows, has_aux=True)(jnp.zeros((2, count + len(loads))))
    linear = Linearisation(0 * values, slopes[..., :count], slopes[..., count:], converged)
    return linear.through(around, values)
