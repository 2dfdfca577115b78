"""PowerModels' table ``mpc.storage``, which takes no part in MATPOWER's power flow."""

import numpy as np

from dopf.errors import listing
from dopf.grid import GROUND
from dopf.grid.equipment import Cells, Equipment, Installation
from dopf.io.matpower.case import Case

#: In MW, Mvar, MWh and shares, but for ``r`` and ``x``.
_COLUMNS = (
    *("storage_bus", "ps", "qs", "energy", "energy_rating", "charge_rating", "discharge_rating"),
    *("charge_efficiency", "discharge_efficiency", "thermal_rating", "qmin", "qmax"),
    *("r", "x", "p_loss", "q_loss", "status"),
)


def read_storage(case: Case, buses: tuple[str, ...]) -> Equipment:
    """The units in service at ``buses``. A table in another layout is an `InputError`."""
    if not case.has("storage"):
        return Equipment()
    table = case.table("storage", len(_COLUMNS))
    table.refuse(np.isnan(table.values[:, : len(_COLUMNS)]).any(axis=1), "a value is not a number")
    units, lossy, stranded = [], [], []
    for number, values in enumerate(table.values.tolist(), 1):
        row, name = dict(zip(_COLUMNS, values, strict=False)), f"storage{number}"
        if row["status"] <= 0:
            continue
        if (bus := f"{row['storage_bus']:.12g}") not in buses:
            stranded.append(name)
            continue
        efficiencies = row["charge_efficiency"], row["discharge_efficiency"]
        cells = Cells(row["energy_rating"], 0.0, row["energy"], *efficiencies)
        s_max, legs = row["thermal_rating"] or np.inf, ((buses.index(bus), GROUND),)
        p = -min(row["charge_rating"], s_max), min(row["discharge_rating"], s_max)
        units.append(
            Installation(name, "storage", legs, *p, row["qmin"], row["qmax"], s_max, cells)
        )
        lossy += [name] * any(row[key] for key in ("r", "x", "p_loss", "q_loss"))
    findings = {
        "The impedance and the standby losses of {} are not modelled.": lossy,
        "{}: at a bus that is not in the network, and left out.": stranded,
    }
    omissions = tuple(text.format(listing(names)) for text, names in findings.items() if names)
    return Equipment(tuple(units), omissions=omissions)
