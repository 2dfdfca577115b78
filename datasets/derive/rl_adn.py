"""Derive the network ``feeder34`` from the installed ``rl-adn``, which is never imported.

Run ``python datasets/derive/rl_adn.py``. The same package version gives the same bytes.
"""

from importlib import metadata
from pathlib import Path

import pandas as pd
from feeders import matrix

DATASETS = Path(__file__).parents[1]
FOLDER = "power_network_rl/data_sources/network_data/node_34"
BASE_KV, BASE_MVA = 11, 1
V_MIN, V_MAX = 0.95, 1.05

HEADER = f"""\
function mpc = feeder34
%FEEDER34  A 34-bus, 11 kV radial feeder.
%   Derived by datasets/derive/rl_adn.py from RL-ADN's node_34, by Hou Shengren and others.
%   RL-ADN is under the MIT licence: see feeder34.LICENSE.
%   Loads are in MW and Mvar, impedances in per unit.

mpc.version = '2';
mpc.baseMVA = {BASE_MVA};
"""


def feeder(package: metadata.Distribution) -> str:
    """The text of the MATPOWER case."""
    nodes, lines = (
        pd.read_csv(str(package.locate_file(f"{FOLDER}/{name}_34.csv")))
        for name in ("Nodes", "Lines")
    )
    if lines.B.any() or (lines.TAP != 1).any() or (nodes.Pct != 1).any():
        raise ValueError(f"{FOLDER} has line charging, taps or loads that depend on voltage")
    ohm, rest = BASE_KV**2 / BASE_MVA, (0, 0, 1, 1, 0, BASE_KV, 1, V_MAX, V_MIN)
    buses = [(n.NODES, 3 if n.Tb else 1, n.PD / 1e3, n.QD / 1e3, *rest) for n in nodes.itertuples()]
    branches = [
        (line.FROM, line.TO, line.R / ohm, line.X / ohm, *[0] * 6, line.STATUS, -360, 360)
        for line in lines.itertuples()
    ]
    source = (nodes.NODES[nodes.Tb == 1].item(), 0, 0, 100, -100, 1, BASE_MVA, 1, 100, -100)
    return (
        HEADER
        + matrix("bus", "bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin", buses)
        + matrix("gen", "bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin", [source])
        + matrix(
            "branch", "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax", branches
        )
    )


def main() -> None:
    """Write the network and its licence."""
    package = metadata.distribution("rl-adn")
    files = {"feeder34.m": feeder(package), "feeder34.LICENSE": package.read_text("License")}
    for name, content in files.items():
        (DATASETS / "networks" / name).write_text(content)
        print(f"networks/{name}: {len(content):,} bytes")


if __name__ == "__main__":
    main()
