"""The cost tables of pandapower 1.x, whose powers are in kW."""

import importlib
from typing import Any

import numpy as np
import pandas as pd

from dopf.errors import listing
from dopf.io.omissions import warn_and_note

OLD_COSTS = ("polynomial_cost", "piecewise_linear_cost")


def convert_old_costs(
    net: Any, tables: dict[str, pd.DataFrame], version: str, origin: str, notes: list[str]
) -> None:
    """Add the costs that pandapower converts, and name those that it fails on or mistakes."""
    costs, left_out = {}, []
    for name, table in tables.items():
        for row in table.to_dict("records"):
            key, saved = (row["element_type"], int(row["element"])), row.get("c", [])
            terms = np.ravel(saved["_object"] if isinstance(saved, dict) else saved)[::-1]
            if name == "polynomial_cost" and row["type"] == "p" and not terms[3:].any():
                costs[key] = np.append(terms, np.zeros(3))[:3] * [1, 1e3, 1e6]
            else:
                left_out.append("{} {}".format(*key))
    sources = [key for key in costs if key[0] in ("ext_grid", "gen", "sgen")]
    rising = np.array([costs[key][1:] for key in sources])
    if version.startswith(("1.5", "1.6")) and rising.any() and (rising <= 0).all():
        costs |= {key: 0.0 - costs[key] for key in sources}
        notes.append(
            "pandapower 1.5 and 1.6 saved the costs of generation negated. They have their true "
            "sign here, unlike after pandapower's own conversion."
        )
    create = importlib.import_module("pandapower").create_poly_cost
    for (kind, element), (constant, linear, square) in costs.items():
        create(net, element, kind, linear, cp0_eur=constant, cp2_eur_per_mw2=square, check=False)
    if left_out:
        note = (
            "Of pandapower 1.x's costs, only active-power polynomials up to the square are read; "
            f"another of {listing(left_out)} is left out."
        )
        warn_and_note(origin, note, notes)
