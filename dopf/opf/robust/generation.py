"""Solving the program by adding the limits and the samples that its answers turn out to need.

Few limits bind, and each CVaR depends on the few samples in its tail. A program with part of them
is a relaxation, so its answer is optimal once no limit has more risk than that program allowed.
"""

import math

import numpy as np

from dopf.errors import NoSolutionError
from dopf.opf.robust.master import Master
from dopf.opf.robust.problem import Form, ReservePolicy, RobustProblem, priced
from dopf.opf.solution import Status
from dopf.pytree import Array, Index
from dopf.uncertainty.ambiguity import Ambiguity, WassersteinBall

#: Of a quantity's change by a typical error.
_TOLERANCE = 1e-7
#: Up to this many limits are all there from the start.
_FEW = 4
#: After a warm start, at most so many limits enter in a round.
_ENTERING = 8


def solve(
    problem: RobustProblem,
    ambiguity: Ambiguity,
    form: Form,
    rho: float,
    strict: bool = True,
    start: Index | None = None,
) -> ReservePolicy:
    """The optimal policy. If none is found, and unless ``strict``, the least violating one.

    ``start`` marks the limits that are likely to bind.
    """
    problem = problem.facing(ambiguity)
    master = Master(problem, ambiguity, form, rho)
    outcome, policy = _generate(master, start)
    if outcome == Status.UNBOUNDED or (strict and outcome == Status.FAILED):
        raise NoSolutionError(_UNSOLVED[outcome])
    if outcome != Status.OPTIMAL:
        # Devices cut set-points to their own limits, so a plan gains nothing by breaking those.
        own = ~problem.soft[problem.sides.quantity]
        for hard in own, np.zeros_like(own):
            master.relax(hard)
            relaxed, policy = _generate(master, start)
            if relaxed == Status.OPTIMAL:
                break
        if relaxed == Status.INFEASIBLE or not np.isfinite(policy).all():
            raise NoSolutionError(_UNSOLVED[relaxed])
    reserves = problem.reserves(policy, ambiguity.samples)
    risk = reserves.limits[:, 0] + ambiguity.risk(reserves.limits[:, 1:])
    if strict and outcome != Status.OPTIMAL:
        raise NoSolutionError(_why_infeasible(problem, risk, risk / master.scale[problem.sides[0]]))
    return priced(reserves, risk, form, rho).replace(status=np.int32(outcome))


def _generate(master: Master, start: Index | None) -> tuple[Status, Array]:
    problem, ambiguity = master.problem, master.ambiguity
    quantity, count = problem.sides.quantity, len(ambiguity.samples)
    tail = math.ceil(ambiguity.alpha * count)
    # Each error that a limit depends on is a way for the next answer to evade its samples.
    kept = 2 * tail + 2 * (problem.known.sum(axis=1)[quantity] - 2)
    tolerance = _TOLERANCE * master.scale[quantity]
    active, chosen = np.zeros(len(quantity), bool), np.zeros((len(quantity), count), bool)
    sampled = isinstance(ambiguity, WassersteinBall)
    whole = isinstance(ambiguity, WassersteinBall) and not ambiguity.closed_form
    free = not (master.hard.any() or master.price.any())

    def add(rows: Index, scores: Array) -> bool:
        """Bring in some limits with their worst samples, and tell whether any of that is new."""
        before = active.sum() + chosen.sum()
        active[rows] = True
        if sampled:
            rank = np.argsort(np.argsort(-scores))
            # The other end keeps the next answer from turning the response round.
            chosen[rows] |= whole | (rank < kept[rows, None]) | (rank >= count - tail)
        return bool(active.sum() + chosen.sum() > before)

    total = ambiguity.flat.sum(axis=1)[None]
    if len(quantity) <= _FEW and not free:
        add(np.arange(len(quantity)), total)
    elif start is not None and not free:
        add(np.flatnonzero(start), total)
    while True:
        answer = master.solve(active, chosen)
        if answer.status == Status.INFEASIBLE:
            return answer.status, answer.policy
        if answer.status != Status.OPTIMAL:
            # With linear costs only the devices' limits bound the program, or only all there are.
            if not free and add(np.flatnonzero(~problem.on_grid[quantity]), total):
                continue
            if free or (active.all() and (chosen.all() or not sampled)):
                return answer.status, answer.policy
            active[:], chosen[:] = True, sampled
            continue
        excess = problem.excess(answer.policy)
        risk = excess[:, 0] + ambiguity.bound(excess[:, 1:])
        unmet = risk > answer.allowed + tolerance
        rows = np.flatnonzero(unmet | (~active & (master.form == "penalty")))
        if start is not None and master.form == "constraint":
            # Neighbouring voltages break together, and the worst few hold the others.
            new = rows[~active[rows]]
            spared = new[np.argsort(-(risk / tolerance)[new])[_ENTERING:]]
            rows = np.setdiff1d(rows, spared)
        if free or not add(rows, excess[rows, 1:] @ ambiguity.flat.T + answer.lift[rows]):
            return answer.status, answer.policy


_UNSOLVED = {
    Status.INFEASIBLE: (
        "the robust dispatch is infeasible: no device is free to balance the load and the forecast "
        "errors"
    ),
    Status.UNBOUNDED: (
        "the robust dispatch is unbounded: generators with linear costs can trade power without "
        "end. Give them limits, and hold those as constraints or at a higher rho"
    ),
    Status.FAILED: (
        "the solver stopped short of the robust dispatch; check the scale of costs and rho"
    ),
}


def _why_infeasible(problem: RobustProblem, risk: Array, relative: Array) -> str:
    worst = int(np.argmax(relative))
    quantity = problem.sides.quantity[worst]
    name, unit = problem.labels[quantity]
    when = f" in period {problem.period[quantity] + 1}" if problem.periods > 1 else ""
    count = int(np.sum(relative > 1e-5))
    return (
        f"the robust dispatch is infeasible: even the least violating policy leaves {name}{when} "
        f"with a CVaR of {risk[worst]:.3g} {unit} beyond its limit"
        f"{f', and breaks {count} limits in all' if count > 1 else ''}. Use a smaller radius, a "
        "larger alpha, or the form 'excess'"
    )
