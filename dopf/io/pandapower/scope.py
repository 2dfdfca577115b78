"""How much of a net's OPF data is taken: all of it, or what applies to a study."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from dopf.errors import listing
from dopf.io.pandapower.case import labels, numbers, running
from dopf.io.resampling import in_first_release

_for_study = contextvars.ContextVar("for_study", default=False)
_LOAD_DISPATCH = ["controllable", "min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"]
#: The columns of ``gen`` and ``sgen`` that release 9b0875a passed over.
_LATER_LIMITS = [
    *("min_vm_pu", "max_vm_pu", "reactive_capability_curve", "id_q_capability_characteristic"),
]


@contextlib.contextmanager
def for_study() -> Iterator[None]:
    """Read nets for a study, whose series set every load and whose devices hold no voltage."""
    token = _for_study.set(True)
    try:
        yield
    finally:
        _for_study.reset(token)


def in_study() -> bool:
    return _for_study.get()


def drop_inapplicable(net: Any, notes: list[str]) -> None:
    """Take the columns that do not apply out of a net, which must be the reader's own copy."""
    if in_study():
        loads = running(net.load)
        if marked := labels("load", loads[numbers(loads, "controllable", 0) != 0]):
            notes.append(
                f"{listing(marked)}: controllable, but in a study an ordinary load that follows "
                "the series. solve_opf dispatches it."
            )
        net["load"] = net.load.drop(columns=_LOAD_DISPATCH, errors="ignore")
    if in_first_release():
        for kind in "gen", "sgen":
            net[kind] = net[kind].drop(columns=_LATER_LIMITS, errors="ignore")
