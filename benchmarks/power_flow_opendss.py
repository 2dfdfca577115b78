"""Batches of three-phase power flows beside OpenDSS's own loop.

    python benchmarks/power_flow_opendss.py path/to/IEEE123Master.dss

Without a path it takes IEEE 123 from the folder that DOPF_REFERENCE_DATA names. OpenDSS gets the
samples as load shapes, so that no Python runs per load, keeps the taps it settled on, and starts
each sample from the one before. It has no threads within a circuit, so dopf's ratio is given for
the plain call, and the call on every core is listed beside it.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import opendssdirect
import power_flow_cases as cases
import timing

import dopf

BATCH = 1024


def opendss(path: Path, network: dopf.Network, factors: dict[str, np.ndarray]) -> Callable:
    """A function that steps OpenDSS through the samples; ``factors`` scales each bus's loads."""
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss(f'redirect "{path}"\nset tolerance={cases.TOLERANCE} maxiterations=100\nsolve')
    for name in dss.Loads.AllNames():
        dss.Loads.Name(name)
        shape = factors[dss.CktElement.BusNames()[0].partition(".")[0]]
        dss(f"new loadshape.of_{name} npts={BATCH} interval=1 mult={shape.tolist()}")
        dss(f"edit load.{name} yearly=of_{name}")
    dss("set mode=yearly number=1 stepsize=1h controlmode=off")
    nodes = dss.Circuit.AllNodeNames()
    order = [nodes.index(name.lower()) for name in network.node_names]

    def solve() -> np.ndarray:
        dss.Solution.DblHour(0.0)
        rows = []
        for _ in range(BATCH):
            dss.Solution.Solve()
            rows.append(circuit.AllBusVmagPu)
        return np.array(rows)[:, order]

    circuit = dss.to_dss_python().ActiveCircuit  # returns arrays, which is faster than lists
    return solve


def main() -> None:
    folder = os.environ.get("DOPF_REFERENCE_DATA")
    if len(sys.argv) < 2 and not folder:
        raise SystemExit(__doc__)
    path = Path(sys.argv[1] if sys.argv[1:] else f"{folder}/opendss/123Bus/IEEE123Master.dss")
    network = dopf.read_network(path)
    buses, bus = np.unique([name.lower() for name in network.bus_names], return_inverse=True)
    factors = cases.load_factors(BATCH, len(buses))
    loads = network.load_p * factors[:, bus], network.load_q * factors[:, bus]
    on_device = jax.device_put((network, *loads))
    calls = {
        "OpenDSS": opendss(path.resolve(), network, dict(zip(buses, factors.T, strict=True))),
        "dopf, plain call": lambda: cases.flow(*on_device).vm,
        "dopf, every core": cases.on_every_core(cases.flow, network, *loads),
        "dopf, every core, with gradient": cases.on_every_core(cases.gradient, network, *loads),
    }
    times = timing.compare(calls)
    apart = float(abs(calls["OpenDSS"]() - calls["dopf, plain call"]()).max())
    if not apart <= 1e-6:
        raise SystemExit(f"{path}: the voltages differ by {apart:.1e} p.u.")
    print(timing.setting("opendssdirect.py"), end="\n\n")
    print(
        f"{network.name}, {network.size} nodes, batch {BATCH:,}; at most {apart:.1e} p.u. apart\n"
    )
    rows = [
        (who, time.wall / BATCH * 1e6, times["OpenDSS"].wall / time.wall, time.compile)
        for who, time in times.items()
    ]
    print(timing.table(["solver", "microseconds per flow", "OpenDSS / this", "compile (s)"], rows))


if __name__ == "__main__":
    main()
