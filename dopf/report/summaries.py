"""What ``dopf flow`` and ``dopf inspect`` say, as plain types."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from dopf.errors import InputError, NoSolutionError, listing
from dopf.io.files import read_bytes
from dopf.io.series import builtin_series, read_series
from dopf.io.series.sources import has_table_signature
from dopf.io.sessions import builtin_sessions, holds_sessions, read_sessions

Summary = dict[str, Any]
_TABLES = (
    ".csv",
    ".tsv",
    ".txt",
    ".gz",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".parquet",
    ".pq",
    ".zip",
    ".epw",
)


def flow_summary(source: str, method: Any) -> Summary:
    """A network's power flow at its own load."""
    import jax
    import numpy as np

    from dopf.flow import branch_flows, power_flow
    from dopf.io.networks import read_network

    network = read_network(source)
    flow = jax.device_get(power_flow(network, method=method))
    if not flow.converged:
        raise NoSolutionError(_why_no_flow(source, network, method))
    outside = np.maximum(network.v_min - flow.vm, flow.vm - network.v_max) > 1e-9
    loading = np.asarray(branch_flows(network, flow).loading)
    overloaded = np.unique(network.branches.terminal_branch[loading > 1])
    return {
        "network": network.name,
        "converged": True,
        "losses": float(flow.losses),
        "source_p": float(flow.source_p.sum()),
        "source_q": float(flow.source_q.sum()),
        "outside_voltage_limits": [network.node_names[node] for node in np.flatnonzero(outside)],
        "overloaded": [network.branches.names[branch] for branch in overloaded],
        "node_names": list(network.node_names),
        "vm": flow.vm.tolist(),
        "va": flow.va.tolist(),
        "notes": list(network.notes),
    }


def _why_no_flow(source: str, network: Any, method: Any) -> str:
    import numpy as np

    from dopf.flow import power_flow

    share = np.linspace(0, 1, 51)[:-1, None]
    light = power_flow(
        network, load_p=share * network.load_p, load_q=share * network.load_q, method=method
    )
    problem = (
        f"{source}: the power flow does not converge at the load of {network.load_p.sum():.4g} MW"
    )
    if not light.converged.any():
        return (
            f"{problem}, nor at a lighter one; check the generation and the units of the impedances"
        )
    last = np.flatnonzero(light.converged)[-1]
    weakest = np.argmin(np.where(network.load_p != 0, light.vm[last], np.inf))
    if last == 0:
        return (
            f"{problem}, nor at 2% of it: it is far beyond voltage collapse. Are the loads in kW?"
        )
    return (
        f"{problem}, which is beyond voltage collapse. It has a solution up to about "
        f"{share[last, 0]:.0%} of that load, where bus {network.node_names[weakest]} is down to "
        f"{light.vm[last, weakest]:.2f} p.u."
    )


def file_summary(source: str, options: dict[str, Any]) -> Summary:
    """What is read from a network, a series or a file of charging sessions."""
    from dopf.io.testbed import builtin_testbeds, read_testbed

    path = Path(source).expanduser()
    if source in builtin_series():
        return _series(source, read_series(source, **options))
    if source in builtin_sessions():
        return _sessions(source, read_sessions(source, **options))
    if source in builtin_testbeds() or path.is_dir():
        bed = read_testbed(source)
        return {"kind": "test bed", "name": bed.network.name, "notes": [bed.describe(), *bed.notes]}
    if path.suffix.lower() in _TABLES or (
        os.path.isfile(path) and has_table_signature(path, read_bytes(path))  # noqa: PTH113
    ):
        if holds_sessions(path, **options):
            return _sessions(source, read_sessions(path, **options))
        return _series(source, read_series(path, **options))
    if path.suffix.lower() == ".json" and b"pandapower" not in read_bytes(path).replace(b"\0", b""):
        return _sessions(source, read_sessions(path, **options))
    if options:
        raise InputError(f"{source}: a network takes no option, so not {listing(list(options))}")
    return _network(source)


def _network(source: str) -> Summary:
    import numpy as np

    from dopf.grid import radial_tree
    from dopf.io.networks import read_network

    network = read_network(source)
    names, units = network.node_names, network.generators
    shape = "multiphase" if not network.balanced else "radial" if radial_tree(network) else "meshed"
    rated = network.branches.terminal_branch[np.isfinite(network.branches.rating)]
    return {
        "kind": "network",
        "name": network.name,
        "topology": shape,
        "buses": len(set(network.bus_names)),
        "nodes": network.size,
        "branches": len(network.branches.names),
        "rated_branches": len(set(rated)),
        "base_mva": float(network.base_mva),
        "load_mw": float(network.load_p.sum()),
        "load_mvar": float(network.load_q.sum()),
        "source": [names[node] for node in network.source.node],
        "generators_at": [names[node] for node in units.node[~units.slack]],
        **_equipment(network),
        "notes": [*network.notes, *network.equipment.omissions],
    }


def _equipment(network: Any) -> Summary:
    """The file's units and its profiles, by kind."""
    from dopf.io.series.steps import spell

    units, profiles = network.equipment.units, network.equipment.profiles
    kinds: Summary = {}
    for kind in dict.fromkeys(unit.kind for unit in units):
        own = [unit for unit in units if unit.kind == kind]
        kinds[kind] = {"count": len(own), "mw": float(sum(unit.p_max for unit in own))}
        if kind == "storage":
            kinds[kind]["mwh"] = float(sum(unit.cells.capacity for unit in own))
        kinds[kind]["names"] = [unit.name for unit in own]
    summary = {"equipment": kinds, "profiles": {}, "coordinates": network.coordinates is not None}
    if profiles is not None:
        profiled = Counter(unit.kind for unit in units if unit.column in profiles.columns)
        summary["profiles"] = {
            "loaded_nodes": sum(name.startswith("p_") for name in profiles.columns),
            **profiled,
            "days": profiles.days,
            "step": spell(round(1e9 * min(shape.seconds for shape in profiles.shapes))),
            "start": None if profiles.start is None else profiles.start.isoformat(),
        }
    return summary


def _series(source: str, frame: pd.DataFrame) -> Summary:
    summary: Summary = {"kind": "series", "name": source, "rows": len(frame)}
    if isinstance(frame.index, pd.DatetimeIndex):
        steps = frame.index.to_series().diff().dropna()
        summary |= {
            "start": frame.index[0].isoformat(),
            "end": frame.index[-1].isoformat(),
            "time_zone": None if frame.index.tz is None else str(frame.index.tz),
            "step_seconds": steps.median().total_seconds() if len(steps) else None,
        }
    else:
        summary["time"] = "none, so the rows are independent samples"
    return summary | {
        "columns": list(frame.columns),
        "missing_values": int(frame.isna().sum().sum()),
        "notes": list(frame.attrs["notes"]),
    }


def _sessions(source: str, frame: pd.DataFrame) -> Summary:
    return {
        "kind": "sessions",
        "name": source,
        "sessions": len(frame),
        "stations": int(frame["station"].nunique()),
        "start": frame["arrival"].min().isoformat(),
        "end": frame["departure"].max().isoformat(),
        "energy_mwh": float(frame["energy"].sum()),
        "notes": list(frame.attrs["notes"]),
    }
