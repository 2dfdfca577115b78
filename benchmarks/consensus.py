"""The paper's iteration in one compiled scan, beside the same with one CVXPY solve per agent.

    python benchmarks/consensus.py

Each CVXPY problem is parametrised and compiled before the clock starts, and Clarabel solves it.
The times are per iteration: over 1,500 for dopf and, since each costs the same, 10 for CVXPY.
"""

from collections.abc import Callable

import cvxpy as cp
import jax
import numpy as np
import timing

import dopf
from dopf.layers.consensus.agents import Agents

ITERATIONS, PEER_ITERATIONS = 1500, 10


class Agent:
    """Minimises its own cost plus a linear term, and says how that moves the rows."""

    def __init__(
        self, x: cp.Variable, cost: cp.Expression, limits: list, slopes: np.ndarray | None
    ) -> None:
        self.x, self.slopes, self.price = x, slopes, cp.Parameter(x.shape)
        self.problem = cp.Problem(cp.Minimize(cost + cp.sum(cp.multiply(self.price, x))), limits)

    def answer(self, multipliers: np.ndarray) -> np.ndarray:
        operator = self.slopes is None
        self.price.value = -multipliers if operator else (self.slopes * multipliers).sum(-1)
        self.problem.solve(cp.CLARABEL)
        return -self.x.value if operator else (self.slopes * self.x.value[..., None]).sum(0)


def cvxpy_agents(own: Agents) -> list[Agent]:
    problem, coupling, count = own.problem, own.problem.coupling, len(own.effect_q)

    def quadratic(x: cp.Variable, curvature: np.ndarray, slope: np.ndarray) -> cp.Expression:
        linear = cp.sum(cp.multiply(slope, x))
        bent = np.broadcast_to(curvature, x.shape)
        return linear + cp.sum(cp.multiply(bent / 2, cp.square(x))) if bent.any() else linear

    x = cp.Variable(coupling.offset.shape)
    cost = quadratic(x, own.curvature.rows, own.slope.rows)
    agents = [Agent(x, cost, [x >= own.low, x <= own.high], None)]
    for k in range(count):
        x, box = cp.Variable((2, len(problem.price))), own.limits.take(k)
        cost = quadratic(x, *(np.stack([c.p[k], c.q[k]]) for c in (own.curvature, own.slope)))
        limits = [x >= np.stack([box.p_min, box.q_min]), x <= np.stack([box.p_max, box.q_max])]
        agents.append(Agent(x, cost, limits, np.stack([own.effect[1 + k], own.effect_q[k]])))
    stays = own.stays
    for k, slopes in enumerate(own.effect[1 + count :]):
        x = cp.Variable((1, len(problem.price)))
        first = np.unique(stays.arrival[k], return_index=True)[1]
        needs = (
            1.0 * (stays.arrival[k, first, None] == stays.arrival[k]) @ x[0]
            == -stays.need[k, first]
        )
        cost = quadratic(x, own.curvature.p[count + k], np.zeros(x.shape))
        agents.append(Agent(x, cost, [x <= 0, x[0] >= -stays.most[k], needs], slopes[None]))
    return agents


def peer(agents: list[Agent], offset: np.ndarray, graph: dopf.AgentGraph, beta: float) -> Callable:
    """Steps 6 to 9 of the paper."""
    matrices = [np.asarray(graph.mix(graph.mixing(k), jax.numpy.eye(len(agents)))) for k in (0, 1)]

    def run() -> np.ndarray:
        estimates, total = np.zeros((len(agents), *offset.shape)), 0.0
        averages = [np.zeros(agent.x.shape) for agent in agents]
        for k in range(PEER_ITERATIONS):
            estimates, step = np.tensordot(matrices[k % 2], estimates, 1), beta / (k + 1)
            total += step
            for agent, estimate, average in zip(agents, estimates, averages, strict=True):
                estimate += step * agent.answer(estimate)
                average += step / total * (agent.x.value - average)
            estimates[0] += step * offset
        return estimates

    return run


def disagreement(agents: list[Agent], own: Agents, estimates: np.ndarray) -> float:
    """The largest relative difference between the two solves' least costs."""
    choice, worst = jax.device_get(jax.jit(own.choose)(estimates, None)[0]), 0.0
    devices = np.asarray(choice.dispatch.stacked).T
    for agent, estimate, x in zip(agents, estimates, [choice.rows, *devices], strict=True):
        agent.answer(estimate)
        best, agent.x.value = agent.problem.value, x[: agent.x.shape[0]]
        worst = np.maximum(worst, abs(agent.problem.objective.value - best) / (1 + abs(best)))
    return worst


def measure(config: str, method: dopf.DualSubgradient) -> list[object]:
    case = dopf.load_case(config)
    problem = dopf.coupled_problem(case.task, case.train[case.train.episodes[0]])
    graph = dopf.AgentGraph.alternating(problem.agents)
    own = jax.device_get(jax.jit(method.agents)(problem, graph))
    agents = cvxpy_agents(own)
    calls = {
        "dopf": lambda: dopf.negotiate(problem, graph, method),
        "cvxpy": peer(agents, own.problem.coupling.offset, graph, method.step),
    }
    times = timing.compare(calls, rounds=3)
    if not (apart := disagreement(agents, own, np.asarray(calls["dopf"]().multipliers))) < 1e-5:
        raise SystemExit(f"{config}: the agents' least costs differ by {apart:.1e}")
    ours, theirs = times["dopf"].cpu / ITERATIONS, times["cvxpy"].cpu / PEER_ITERATIONS
    wall = times["cvxpy"].wall / PEER_ITERATIONS / (times["dopf"].wall / ITERATIONS)
    sizes = len(agents), f"{problem.coupling.offset.size:,}"
    return [config, *sizes, 1e3 * ours, 1e3 * theirs, theirs / ours, wall, times["dopf"].compile]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    method = dopf.DualSubgradient(iterations=ITERATIONS, tolerance=0.0)
    rows = [
        measure("consensus-paper", method.replace(widening=100.0)),
        measure("consensus", method.replace(step=3000.0)),
    ]
    header = ["config", "agents", "coupling rows", "dopf (CPU ms per iteration)", "CVXPY"]
    header += ["ratio", "ratio of wall times", "compile (s)"]
    print(timing.setting("cvxpy", "clarabel"), timing.table(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
