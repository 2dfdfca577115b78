"""What release 9b0875a stored or assumed, in today's terms.

Configs and run folders are translated here, and nowhere else.
"""

import warnings
from typing import Any

from dopf.cases.case import Case
from dopf.cases.installed import plain_units
from dopf.cases.reader import read_case
from dopf.errors import InputError, InputWarning, listing, warn_of
from dopf.io.resampling import first_release

#: What each study of that release implied. A config of one gets these keys where it lacks them.
IMPLIED: dict[str, dict[str, Any]] = {
    "local-feedback": {
        "methods": ["none", "droop", "primal-dual", "local-feedback", "optimum"],
        "feedback": {"settled": False},
    },
    "safe-proxy": {"methods": ["proxy", "projected", "optimum"]},
    "dual-gnn": {
        "methods": [
            *("network-blind", "myopic", "forecast-mpc", "stochastic-program"),
            *("direct", "dual-gnn", "dual-gnn-tuned", "hindsight"),
        ],
        "placement": "resources",
    },
    "robust-dispatch": {
        "methods": ["gaussian", "sample-cvar", "wasserstein"],
        "placement": "wind-farm",
        "experiments": {"sets": 100},
    },
    "anm": {
        "methods": ["none", "lookahead", "learned", "perfect-forecast"],
        "placement": "test-bed",
        "training": {"steps": 800, "batch": 16, "horizon": 48, "learning_rate": 5e-3},
    },
    "consensus": {
        "methods": ["uncoordinated", "consensus", "accelerated", "central"],
        "placement": "agents",
        "weights": {},
        "consensus": {"step": "tuned", "restart": "tuned", "repairs": 0},
        "accelerated": {"penalty": "tuned"},
        "race": {"iterations": 100_000, "loss": 0.3},
    },
}

#: What it did to a run's data, and to its network and devices.
_RESAMPLED = "resampled prices, energies and changing steps wrongly"
_UNLIMITED = (
    "left out what a file says of its units (kinds, nameplates, batteries, voltage limits and "
    "capability curves)"
)


def stops_at_failure(config: Any) -> bool:
    """Whether a method's error ends the run, as it does for a study's own list of methods."""
    return config.methods == IMPLIED.get(config.study, {"methods": ()})["methods"]


def with_fitted_devices(case: Case, config: Any, folder: Any) -> Case:
    """A case for evaluation, with the file's units as they were if today's are other devices."""
    if not folder.of_first_release or all("data" in key for key in folder.changed_inputs(case)):
        return case
    try:
        with plain_units(), warnings.catch_warnings(action="ignore", category=InputWarning):
            earlier = read_case(config, training=False)
    except InputError:
        return case
    if earlier.task.devices.legs == case.task.devices.legs:
        return case
    doubt = (
        f"{folder.path}: its policies were made for other devices than the file describes, by a "
        "release that took each phase of a plant or battery as a generator or a load. They are "
        "evaluated on those devices. For the file's own equipment, run it anew."
    )
    return earlier.noting(warn_of([doubt]))


def as_begun(case: Case, config: Any, folder: Any, training: bool = True) -> Case:
    """The case as it was read when the run began. Without ``training``, only its task counts."""

    def changes(case: Case) -> list[str]:
        return [key for key in folder.changed_inputs(case) if training or "data" not in key]

    if not (folder.of_first_release and (changed := changes(case))):
        return case
    try:
        with first_release(), warnings.catch_warnings(action="ignore", category=InputWarning):
            earlier = read_case(config, training)
    except InputError:
        return case
    if changes(earlier):
        return case
    faults = dict.fromkeys(_RESAMPLED if "data" in key else _UNLIMITED for key in changed)
    doubt = (
        f"{folder.path}: was begun by a release that {' and '.join(faults)}, and keeps its "
        f"{listing(changed)} as they were then. For corrected results, evaluate the finished run "
        "or run it anew."
    )
    return earlier.noting(warn_of([doubt]))
