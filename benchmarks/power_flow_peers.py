"""The peers of the power-flow benchmarks, each set up for its fastest way through a batch.

A peer is a function of no arguments that solves the batch and returns the voltage magnitudes.
Everything that does not depend on the loads is built ahead of it.
"""

from collections.abc import Callable

import numpy as np
import power_grid_model as pgm
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.injectionSweep import InjectionSweepCPP
from lightsim2grid.network import init_from_matpower

from dopf import Network
from dopf.startup import cores

Peer = Callable[[], np.ndarray]

#: Its other methods, ``linear`` and ``linear_current``, are approximations.
PGM_METHODS = ("iterative_current", "newton_raphson")
_VOLTS = 10e3


def power_grid_model(
    network: Network, load_p: np.ndarray, load_q: np.ndarray, method: str, tolerance: float
) -> Peer:
    """With columnar updates, and asking for the voltages alone. For networks of plain lines."""
    branches, size, ohms = network.branches, network.size, _VOLTS**2 / (network.base_mva * 1e6)
    loaded, ids = np.flatnonzero(network.load_p), iter(range(10 * size))

    def part(kind: str, count: int, **columns: object) -> tuple[str, np.ndarray]:
        rows = pgm.initialize_array("input", kind, count)
        for name, values in {"id": [next(ids) for _ in rows], **columns}.items():
            rows[name] = values
        return kind, rows

    ends = {"from_node": branches.from_node, "to_node": branches.to_node}
    line = {"r1": branches.r * ohms, "x1": branches.x * ohms, "c1": 0, "tan1": 0}
    parts = [
        part("node", size, u_rated=_VOLTS),
        part("line", len(branches.names), **ends, **line, from_status=1, to_status=1),
        part("sym_load", len(loaded), node=loaded, status=1, type=0, p_specified=0, q_specified=0),
        part("source", 1, node=network.source.node, status=1, u_ref=network.source.vm, sk=1e30),
    ]
    model = pgm.PowerGridModel(dict(parts))
    watts = {"p_specified": load_p, "q_specified": load_q}
    update = {name: np.ascontiguousarray(1e6 * load[:, loaded]) for name, load in watts.items()}
    return lambda: model.calculate_power_flow(
        update_data={"sym_load": update},
        calculation_method=method,
        error_tolerance=tolerance,
        max_iterations=100,
        threading=cores() if cores() > 1 else -1,
        output_component_types={"node": ["u_pu"]},
    )["node"]["u_pu"]


def lightsim2grid(
    network: Network, load_p: np.ndarray, load_q: np.ndarray, tolerance: float
) -> Peer:
    """Newton with KLU in its C++ batch class, from the base case's voltages."""
    branches, root = network.branches, network.source.node[0]
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, _VOLTS / 1e3, 1, 1.1, 0.9], (network.size, 1))
    bus[:, 0], bus[:, 2], bus[:, 3] = np.arange(network.size) + 1, network.load_p, network.load_q
    bus[root, 1] = 3
    line = np.tile([0.0] * 10 + [1, -360, 360], (len(branches.names), 1))
    line[:, :4] = np.stack(
        [branches.from_node + 1, branches.to_node + 1, branches.r, branches.x], 1
    )
    gen = np.array([[root + 1, 0, 0, 1e3, -1e3, network.source.vm[0], 100, 1, 1e3, *[0] * 12]])
    grid = init_from_matpower({"baseMVA": network.base_mva, "bus": bus, "gen": gen, "branch": line})
    batch = InjectionSweepCPP(grid)
    batch.change_algorithm(AlgorithmType.NRSing_KLU)
    batch.nb_thread, batch.init_from_n_powerflow = cores(), True
    loaded = [load.bus_id for load in grid.get_loads()]
    p, q = (np.ascontiguousarray(load[:, loaded]) for load in (load_p, load_q))

    def solve() -> np.ndarray:
        batch.modify_load_p(p)
        batch.modify_load_q(q)
        batch.compute(np.ones(grid.total_bus(), complex), 100, tolerance)
        return np.abs(batch.get_voltages()[:, : network.size])

    return solve
