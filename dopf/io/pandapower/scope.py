"""How much of a net's OPF data is taken: all of it, or what applies to a study."""

from typing import Any

from dopf.errors import listing
from dopf.io.pandapower.case import labels, numbers, running
from dopf.io.resampling import first_release
from dopf.modes import Mode

#: Read nets for a study, whose series set every load and whose devices hold no voltage.
for_study = Mode("for_study")
_LOAD_DISPATCH = ["controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
#: The columns of ``gen`` and ``sgen`` that release 9b0875a passed over.
_LATER_LIMITS = [
    *("min_vm_pu", "max_vm_pu", "reactive_capability_curve", "id_q_capability_characteristic"),
]


def drop_inapplicable(net: Any, notes: list[str]) -> None:
    """Take the columns that do not apply out of a net, which must be the reader's own copy."""
    if for_study.on:
        loads = running(net.load)
        if marked := labels("load", loads[numbers(loads, "controllable", 0) != 0]):
            notes.append(
                f"{listing(marked)}: controllable, but in a study an ordinary load that follows "
                "the series. solve_opf dispatches it."
            )
        net["load"] = net.load.drop(columns=_LOAD_DISPATCH, errors="ignore")
    if first_release.on:
        for kind in "gen", "sgen":
            net[kind] = net[kind].drop(columns=_LATER_LIMITS, errors="ignore")
