"""How often the native layer solves a random projection, and whether it is ever wrongly sure.

    python benchmarks/projections.py [SAMPLES]    # 10,000 by default, over five families

Every answer is checked again by a separate Newton power flow. Ipopt runs on a few solved samples,
to compare distances, and on every sample that the layer calls infeasible or leaves open.
"""

import sys
from pathlib import Path

import jax
import numpy as np
from timing import setting, table

from dopf.layers.native import ACLayer
from dopf.opf.ipopt import IpoptSolver
from dopf.opf.solution import Status

sys.path.append(str(Path(__file__).parents[1]))
from tests.layers.native import cases

jax.config.update("jax_enable_x64", True)

COMPARED = 30


def family(name: str, count: int) -> list[object]:
    case = cases.FAMILIES[name]()
    target, conditions = case.draw(count)
    found = jax.device_get(ACLayer.of(case.network, case.devices).project(target, conditions))
    excess = cases.excess(case.network, case.devices, found.dispatch, conditions)
    solved = found.status == Status.OPTIMAL
    rest, compared = np.flatnonzero(~solved), np.flatnonzero(solved & (found.steps > 0))[:COMPARED]
    asked = np.concatenate([rest, compared])
    given = jax.tree.map(lambda leaf: leaf[asked], (target, conditions))
    peer = IpoptSolver(case.network, case.devices).project(*given)
    missed = int((peer.status[: len(rest)] == Status.OPTIMAL).sum())
    farther = np.sqrt(found.objective[asked] / peer.objective)[len(rest) :] - 1
    neither = (found.status[asked] == Status.INFEASIBLE) & (peer.status == Status.INFEASIBLE)
    return [
        name,
        count,
        int(solved.sum()),
        int((found.feasible & ~(excess <= 1e-6)).sum()),
        missed,
        f"{solved.sum() / (solved.sum() + missed):.2%}",
        f"{farther[peer.feasible[len(rest) :]].max():.1e}",
        f"{(found.violation[asked] - peer.violation)[neither].max():.1e}" if neither.any() else "-",
        float(found.steps[solved & (found.steps > 0)].mean()),
    ]


def main() -> None:
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    header = [
        "family",
        "samples",
        "optimal",
        "wrongly feasible",
        "solved by Ipopt alone",
        "share of the solvable",
        "distance over Ipopt's, relative, worst",
        "least violation over Ipopt's, worst",
        "mean steps",
    ]
    print(setting("casadi"), end="\n\n")
    print(table(header, [family(name, count // len(cases.FAMILIES)) for name in cases.FAMILIES]))


if __name__ == "__main__":
    main()
