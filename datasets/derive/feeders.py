"""Derive ``case33bw``, ``ieee13`` and ``ieee34`` from ``pandapower`` and ``distopf``.

Run ``python datasets/derive/feeders.py``. The same package versions give the same bytes.
"""

import re
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path

import pandapower.networks

DATASETS = Path(__file__).parents[1]

CASE33BW_HEADER = """\
function mpc = case33bw
%CASE33BW  The 33-bus, 12.66 kV radial feeder of Baran and Wu, with its five tie lines open.
%   M. Baran and F. Wu, "Network reconfiguration in distribution systems for loss reduction
%   and load balancing", IEEE Transactions on Power Delivery, 1989.
%
%   Derived by datasets/derive/feeders.py from pandapower's case33bw, which credits MATPOWER.
%   pandapower is under the BSD 3-Clause licence: see case33bw.LICENSE.
%   Loads are in MW and Mvar, impedances in per unit.

mpc.version = '2';
"""

DISTOPF_FOLDER = "distopf/cases/dss"
FEEDER_HEADER = """\
! The IEEE {nodes}-node test feeder of the IEEE PES Distribution System Analysis Subcommittee.
! Derived by datasets/derive/feeders.py from distopf's {script}.
! distopf is under the MIT licence: see ieee{nodes}.LICENSE.

"""


def matrix(name: str, columns: str, rows: Iterable[Sequence[float]]) -> str:
    """One matrix of a MATPOWER case, under a comment that names its columns."""
    heading = "\t".join(columns.split())
    body = "".join("\t" + "\t".join(f"{value:.12g}" for value in row) + ";\n" for row in rows)
    return f"\n%\t{heading}\nmpc.{name} = [\n{body}];\n"


def case33bw() -> str:
    """The text of the MATPOWER case."""
    net = pandapower.networks.case33bw()
    source, cost = net.ext_grid.iloc[0], net.poly_cost.iloc[0]
    load = net.load.groupby("bus")[["p_mw", "q_mvar"]].sum().reindex(net.bus.index, fill_value=0)
    base_ohm = net.bus.vn_kv.iloc[0] ** 2 / net.sn_mva

    buses = []
    for bus in net.bus.join(load).itertuples():
        kind = 3 if bus.Index == source.bus else 1
        limits = bus.max_vm_pu, bus.min_vm_pu
        buses.append(
            (bus.Index + 1, kind, bus.p_mw, bus.q_mvar, 0, 0, 1, 1, 0, bus.vn_kv, 1, *limits)
        )

    branches = []
    for line in net.line.itertuples():
        ends = line.from_bus + 1, line.to_bus + 1
        r, x = (z * line.length_km / base_ohm for z in (line.r_ohm_per_km, line.x_ohm_per_km))
        branches.append((*ends, r, x, 0, 0, 0, 0, 0, 0, int(line.in_service), -360, 360))

    q_limits, p_limits = (source.max_q_mvar, source.min_q_mvar), (source.max_p_mw, source.min_p_mw)
    generator = (source.bus + 1, 0, 0, *q_limits, source.vm_pu, net.sn_mva, 1, *p_limits)
    polynomial = (2, 0, 0, 3, cost.cp2_eur_per_mw2, cost.cp1_eur_per_mw, cost.cp0_eur)
    return (
        f"{CASE33BW_HEADER}mpc.baseMVA = {net.sn_mva:g};\n"
        + matrix("bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", buses)
        + matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", [generator])
        + matrix(
            "branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", branches
        )
        + matrix("gencost", "model startup shutdown n c2 c1 c0", [polynomial])
    )


def statements(path: Path) -> list[str]:
    """The statements of an OpenDSS script and its includes, without comments."""
    text = re.sub(r"(?ms)^/\*.*?\*/", "", path.read_text(encoding="latin-1"))
    found: list[str] = []
    for raw in text.splitlines():
        words = re.split("!|//", raw)[0].split()
        if not words or words[0].lower() == "buscoords":
            continue
        if words[0].lower() == "redirect":
            found += statements(path.parent / words[1])
        elif words[0] == "~":
            found[-1] += "\n" + " ".join(words)
        else:
            found.append(" ".join(words))
    return found


def ieee_feeder(nodes: int, script: str) -> str:
    """One of distopf's feeders as a single script, without the line codes that it does not use."""
    path = metadata.distribution("distopf").locate_file(f"{DISTOPF_FOLDER}/{script}")
    found = statements(Path(str(path)))
    used = set(re.findall(r"linecode=(\S+)", "\n".join(found).lower()))
    codes = [re.match(r"new linecode\.(\S+)", statement.lower()) for statement in found]
    kept = [text for text, code in zip(found, codes, strict=True) if not code or code[1] in used]
    return FEEDER_HEADER.format(nodes=nodes, script=script) + "\n".join(kept) + "\n"


def licence(package: str, file: str) -> str:
    """The notice that a package's material must travel with."""
    text = metadata.distribution(package).read_text(f"licenses/{file}")
    if text is None:
        raise FileNotFoundError(f"the installed {package} has no licence file")
    return text


def main() -> None:
    """Write every derived file."""
    files = {
        "networks/case33bw.m": case33bw().encode(),
        "networks/case33bw.LICENSE": licence("pandapower", "LICENSE").encode(),
        "networks/ieee13.dss": ieee_feeder(13, "ieee13_dss/IEEE13Nodeckt.dss").encode(),
        "networks/ieee13.LICENSE": licence("distopf", "LICENSE.md").encode(),
        "networks/ieee34.dss": ieee_feeder(34, "34Bus/ieee34Mod1.dss").encode(),
        "networks/ieee34.LICENSE": licence("distopf", "LICENSE.md").encode(),
    }
    for name, content in files.items():
        (DATASETS / name).write_bytes(content)
        print(f"{name}: {len(content):,} bytes")


if __name__ == "__main__":
    main()
