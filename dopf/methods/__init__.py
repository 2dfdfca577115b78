"""The built-in methods. Importing a file registers its methods, in the order of `dopf list`."""

import importlib

_FILES = (
    *("rules", "primal_dual", "local_feedback", "proxy", "recurrent"),
    *("management", "mpc", "lookahead"),
    *("dual_gnn", "consensus.schedules", "robust.dispatch", "references"),
)
for _file in _FILES:
    importlib.import_module(f"{__name__}.{_file}")
