"""What every solver of a dispatch problem returns."""

import enum

from dopf.devices import Dispatch
from dopf.pytree import Array, PyTree

#: Limits that a program widened by more than this, in p.u., could not be held.
WIDENED = 1e-6


class Status(enum.IntEnum):
    """How a solve ended. A solver of a program alone judges by that program, not by a flow."""

    OPTIMAL = 0  #: optimal, and within every limit on the AC flow
    FEASIBLE = 1  #: within every limit on the AC flow, but not shown to be optimal
    INFEASIBLE = 2  #: no feasible point was found; the dispatch is the least violating one
    FAILED = 3  #: the input is not a number, no dispatch tried has a flow, or the solver gave up
    UNBOUNDED = 4  #: the cost has no lower bound; only a program on the host can tell


class Solution(PyTree):
    """A dispatch, and how it fares on the AC flow. Leading axes are those of the conditions."""

    dispatch: Dispatch
    objective: Array  #: the operating cost, or half the squared distance for a projection
    violation: Array  #: the worst excess over a voltage limit (p.u.) or a rating (share of it)
    status: Array  #: a `Status` per sample
    price_p: Array  #: (..., nodes): the objective's rise per MW of extra load
    price_q: Array  #: per Mvar

    @property
    def feasible(self) -> Array:
        """Which samples were checked on the AC flow and hold every limit."""
        return self.status <= Status.FEASIBLE
