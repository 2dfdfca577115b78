"""Whether a run's dispatch takes the slack generators beyond the limits of the network's file."""

import warnings

import numpy as np

from dopf.cases.case import Case
from dopf.errors import InputWarning, listing
from dopf.grid.topology import radial_tree
from dopf.io.networks import builtin_networks
from dopf.sim.evaluation import Evaluation

#: A smaller excess, in p.u. of the network's base, is the power flow's own error.
_TOLERANCE = 1e-5
#: Per limit: its field, its name in a message, its unit, P (0) or Q (1), and the side it bounds.
_LIMITS = (
    ("p_max", "Pmax", "MW", 0, 1),
    ("p_min", "Pmin", "MW", 0, -1),
    ("q_max", "Qmax", "Mvar", 1, 1),
    ("q_min", "Qmin", "Mvar", 1, -1),
)


def slack_notes(case: Case, evaluations: dict[str, list[Evaluation]]) -> list[str]:
    """One note on the limits that are broken, given each policy's evaluations, one per seed.

    It is also a warning, unless all that happens is export from a built-in feeder: the Pmin of 0
    at its substation is MATPOWER's default, and the presets add solar plants to it on purpose.
    """
    network = case.task.network
    units = network.generators.take(np.flatnonzero(network.generators.slack))
    if not any(np.isfinite(getattr(units.limits, field)).any() for field, *_ in _LIMITS):
        return []
    place = np.argmax(units.node[:, None] == network.source.node, axis=1)
    supplies = {
        name: np.concatenate([each.supply for each in seeds])[..., place]
        for name, seeds in evaluations.items()
    }
    feeder = case.config.network in builtin_networks() and radial_tree(network) is not None
    sentences, intended = [], True
    for field, label, unit, row, sign in _LIMITS:
        limit = np.asarray(getattr(units.limits, field))
        excess = {name: sign * (supply[:, row] - limit) for name, supply in supplies.items()}
        beyond = {name: x > _TOLERANCE * network.base_mva for name, x in excess.items()}
        shares = {name: x.any(axis=1).mean() for name, x in beyond.items() if x.any()}
        if not shares:
            continue
        worst = max(shares, key=lambda name: np.nanmax(excess[name]))
        step, at = np.unravel_index(np.nanargmax(excess[worst]), excess[worst].shape)
        steps = [f"'{name}' {100 * share:.3g}%" for name, share in shares.items()]
        sentences.append(
            f"Under '{worst}', {units.names[at]} reaches {supplies[worst][step, row, at]:.5g} "
            f"{unit} against a {label} of {limit[at]:.5g} (test steps beyond it: "
            f"{listing(steps, most=12)})."
        )
        intended &= feeder and field == "p_min" and not limit.any()
    if not sentences:
        return []
    lead = "The slack leaves the limits in the network's file, which no violation metric counts."
    if intended:
        lead = "The feeder exports power, and the Pmin of 0 in its file is not taken as a limit."
    note = " ".join([lead, *sentences])
    if not intended:
        warnings.warn(note, InputWarning, stacklevel=2)
    return [note]
