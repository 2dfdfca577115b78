"""The outcome of a network's own optimal power flow."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np

from dopf.grid import Network
from dopf.pytree import Array


class UnmetLimit(NamedTuple):
    """A limit that the least violating point exceeds."""

    limit: str
    excess: float
    unit: str


@dataclasses.dataclass(frozen=True)
class OPFResult:
    """What `solve_opf` found. The numbers are None unless the status is ``"optimal"``."""

    network: Network
    model: str
    status: Literal["optimal", "infeasible", "unbounded", "not_converged"]
    message: str  #: the outcome as a sentence or two
    notes: tuple[str, ...] = ()  #: what was assumed
    unmet: tuple[UnmetLimit, ...] = ()  #: where infeasible; the largest excess of each kind first
    objective: float | None = None
    p: Array = None  #: MW, for each of ``network.generators``
    q: Array = None  #: Mvar; None in the DC model
    vm: Array = None  #: p.u., per node
    va: Array = None  #: degrees; None in the SOCP model
    price_p: Array = None  #: per node, the objective's rise per MW of extra load
    price_q: Array = None
    #: SOCP only: the MVA lost in the branches with no current to match. Zero where it is tight.
    relaxation_gap: float | None = None
    #: The worst excess over a voltage limit (p.u.) or a rating (share of it) when the set-points
    #: are run through the AC flow. None where that flow does not converge.
    ac_violation: float | None = None

    def summary(self) -> dict[str, Any]:
        """Everything as plain types, for JSON."""
        network, units = self.network, self.network.generators
        buses = [network.node_names[node] for node in units.node]
        generators = _rows(name=units.names, bus=buses, p_mw=self.p, q_mvar=self.q)
        nodes = _rows(
            name=network.node_names,
            vm=self.vm,
            va=self.va,
            price_p=self.price_p,
            price_q=self.price_q,
        )
        return {
            "network": network.name,
            "model": self.model,
            "status": self.status,
            "objective": self.objective,
            "message": self.message,
            "relaxation_gap": self.relaxation_gap,
            "ac_violation": self.ac_violation,
            "unmet_limits": [limit._asdict() for limit in self.unmet],
            "generators": generators if self.status == "optimal" else [],
            "nodes": nodes if self.status == "optimal" else [],
            "notes": list(self.notes),
        }


def _rows(**columns: Any) -> list[dict[str, Any]]:
    count = len(columns["name"])
    lists = [[None] * count if x is None else np.asarray(x).tolist() for x in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
