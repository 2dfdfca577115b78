"""The hosting capacity of a run's methods."""

import dataclasses
import functools
import warnings
from typing import Any

from dopf.errors import InputError, InputWarning, NoSolutionError, listing, warn_of
from dopf.learn.storage import read_policy
from dopf.methods.base import Findings
from dopf.progress import track
from dopf.runs.folder import RunFolder
from dopf.runs.selection import Selection
from dopf.sim.evaluation import Evaluation
from dopf.sim.hosting import search, solar_plants
from dopf.sim.policy import Policy
from dopf.sim.task import Task


def hosting_findings(chosen: Selection, folder: RunFolder, policies: dict[str, Policy]) -> Findings:
    """The metric ``hosting_capacity`` of those ``policies`` that the config asks it for."""
    case, settings = chosen.case, chosen.case.config.hosting
    if not settings.methods:
        return Findings()
    if not solar_plants(case.task, case.test).any():
        asked = settings.methods != "quick"
        return Findings(notes=tuple(warn_of(["hosting: there is no solar plant."] * asked)))
    if settings.methods == "quick":
        names = [k for k, x in policies.items() if x.traceable and chosen.methods[k].quick(case)]
    else:
        names = [k for k in policies if settings.methods == "all" or k in settings.methods]

    def run(name: str, task: Task) -> Evaluation:
        """Built anew, since a policy may hold a model of the devices, and given its arrays."""
        method, grown = chosen.methods[name], dataclasses.replace(chosen.case_for(name), task=task)
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            policy = method.build(grown, case.config.seed)
            if method.stores(case):
                policy = read_policy(folder.policy(name), policy, task)[0]
            return method.evaluate(grown, policy, None)

    metrics: dict[str, dict[str, Any]] = {}
    notes = []
    for name in track(names, "hosting capacity" if names else None):
        try:
            own, seen = functools.partial(run, name), chosen.case_for(name)
            found = search(seen.task, seen.test, own, settings.curtailed, settings.precision)
            metrics[name] = {"hosting_capacity": found._asdict()}
        except (InputError, NoSolutionError) as error:
            notes += warn_of([f"{name}: its hosting capacity was not found: {error}"])
    if settings.methods == "quick" and (left := [name for name in policies if name not in names]):
        notes.append(
            f"The hosting capacity of {listing(left)} takes long, and was not searched. "
            "`dopf evaluate RUN --set hosting.methods=all` finds it."
        )
    return Findings(metrics, tuple(notes))
