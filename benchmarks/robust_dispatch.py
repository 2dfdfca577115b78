"""The robust dispatch against the paper's program (19) written out, and how it grows.

python benchmarks/robust_dispatch.py [--printed]

All 186 lines of the 118-bus case are limited both ways, with three wind farms. Clarabel solves
both sides, on one core. The peer is (19) made sparse, or with
``--printed`` (19) as it stands, in five minutes.
"""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from robust_direct import written_out
from timing import once, setting, table

import dopf

FARMS = [{"bus": bus, "nominal": 300.0, "deviation": 40.0} for bus in ("9", "38", "94")]
RADIUS = 1.0


def cases() -> dict[str, dopf.Case]:
    """``pglib118`` as it is; and ``case118``, with no device limits, under its ratings."""
    rated = {"network": "pglib118", "lines": [], "device_limits": True}
    pglib = dopf.load_case("robust-dispatch", {"farms": FARMS} | rated)
    branches, lines = pglib.task.network.branches, {}
    for near, far, limit in zip(
        branches.from_node, branches.to_node, branches.rating, strict=False
    ):
        lines[near, far] = {"from": near.item() + 1, "to": far.item() + 1, "limit": limit.item()}
    paper = dopf.load_case("robust-dispatch", {"farms": FARMS, "lines": list(lines.values())})
    return {"pglib118": pglib, "case118": paper}


def instance(
    case: dopf.Case,
    form: str,
    rho: float | None,
    count: int,
    periods: int,
    boxed: bool = False,
    memory: int | None = None,
) -> tuple[dopf.RobustOPF, dopf.Conditions, dopf.WassersteinBall]:
    pool = dopf.forecast_errors(case.train, periods)
    samples = np.random.default_rng(0).choice(pool, count, replace=False)
    box = (
        dopf.SupportPolytope.box(1.2 * samples.min((0, 1)), 1.2 * samples.max((0, 1)))
        if boxed
        else None
    )
    opf = dopf.RobustOPF(case.task.network, case.task.devices, form=form, rho=rho, memory=memory)
    return opf, case.train[:periods], dopf.WassersteinBall(samples, RADIUS, box)


def ours(opf: dopf.RobustOPF, *given: Any, rounds: int = 3) -> tuple[float, float]:
    """The optimum, and the median seconds from the conditions to the policy."""
    found = []
    seconds = [once(lambda: found.append(opf.solve(*given)))[1] for _ in range(rounds)]
    return float(found[0].objective), float(np.median(seconds))


def theirs(
    opf: dopf.RobustOPF, conditions: dopf.Conditions, ball: dopf.WassersteinBall, printed: bool
) -> tuple[float, float]:
    """The optimum, and the seconds in the solver alone: building the program is not counted."""
    program = written_out(opf.problem(conditions), ball, opf.form, opf.rho, printed)
    options = {"direct_solve_method": "faer" if printed else "qdldl", "max_threads": 1}
    data, chain, inverse = program.get_problem_data("CLARABEL", solver_opts=options)
    found = []
    seconds = once(lambda: found.append(chain.solve_via_data(program, data, solver_opts=options)))
    program.unpack_results(found[0], chain, inverse)
    return program.value, seconds[1]


def comparisons(known: dict[str, dopf.Case], printed: bool) -> Iterator[list[Any]]:
    rows = [("case118", "penalty", 1.0, False), ("pglib118", "constraint", None, False)]
    if not printed:
        rows += [
            ("pglib118", "constraint", None, True),
            ("pglib118", "excess", 200.0, False),
            ("case118", "constraint", None, False),
        ]
    for name, form, rho, boxed in rows:
        given = instance(known[name], form, rho, 100, 1, boxed)
        (optimum, seconds), (other, slow) = ours(*given), theirs(*given, printed)
        support, difference = "box" if boxed else "none", abs(optimum / other - 1)
        yield [name, form, support, seconds, slow, slow / seconds, f"{difference:.0e}"]


def growth(known: dict[str, dopf.Case]) -> Iterator[list[Any]]:
    """In the constraint form. A policy with a memory responds to that many periods' errors."""
    sizes = {
        "case118": [(100, 1, None), (1000, 1, None), (100, 24, 2), (100, 24, None)],
        "pglib118": [(100, 1, None), (1000, 1, None), (100, 4, None), (100, 24, 2)],
    }
    for name, rows in sizes.items():
        first = None
        for count, periods, memory in rows:
            opf, *given = instance(known[name], "constraint", None, count, periods, memory=memory)
            problem, seconds = (
                opf.problem(given[0]),
                ours(opf, *given, rounds=3 if periods == 1 else 1)[1],
            )
            first = first or seconds
            counts = (f"{x:,}" for x in (len(problem.sides.quantity), problem.causal.sum()))
            yield [name, count, periods, memory or "all", *counts, seconds, seconds / first]


def main() -> None:
    known, printed = cases(), "--printed" in sys.argv
    print(setting("clarabel", "cvxpy"), end="\n\n")
    peer = "(19) as printed, s" if printed else "(19) made sparse, s"
    header = ["case", "form", "support", "dopf, s", peer, "ratio", "optima differ by"]
    print(table(header, comparisons(known, printed)), end="\n\n", flush=True)
    if not printed:
        header = [
            "case",
            "samples",
            "periods",
            "memory",
            "limits",
            "policy entries",
            "seconds",
            "growth",
        ]
        print(table(header, growth(known)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
