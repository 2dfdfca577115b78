"""What the convex layer returns."""

from dopf.devices import Dispatch
from dopf.opf.solution import Solution
from dopf.pytree import Array


class ConvexSolution(Solution):
    """A `Solution`, judged on the AC flow, and the convex answer that it came from.

    The prices are the convex model's. Where ``solved`` is false, they and the other numbers of the
    convex answer are zero.
    """

    solved: Array  #: whether the convex answer meets its own optimality conditions
    residual: Array  #: the largest relative error in those conditions
    repaired: Array  #: whether the AC layer moved the dispatch
    convex_dispatch: Dispatch  #: before any repair
    model_vm: Array  #: (..., nodes): the voltages in p.u. that the model predicts for it
    relaxation_gap: Array  #: SOCP only: MVA lost in the branches with no current to match
    variables: dict[str, Array]  #: those that added parts declare, by name
    duals: dict[str, Array]  #: the objective's fall per unit of easing each linear constraint
