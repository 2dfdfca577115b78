"""How voltages and branch flows respond to the set-points, over the range in which a task runs."""

from typing import NamedTuple

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.errors import NoSolutionError
from dopf.flow import Flow
from dopf.opf.linearisation import Quantities
from dopf.policies.economics import scales
from dopf.policies.load_sharing import load_sharing
from dopf.policies.uncontrolled import own_choice
from dopf.pytree import Array
from dopf.sim.batches import in_batches
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task


class Sensitivity(NamedTuple):
    """Slopes per MW and Mvar of each device."""

    squared: Array  #: (nodes,): the squared voltages themselves
    voltage: Array  #: (nodes, 2, devices)
    branch: Array  #: (rated terminals, 2, 2, devices): of `branch_powers`


def usual_point(task: Task, data: Dataset) -> tuple[Array, Conditions]:
    """The mean conditions, and the devices' own choice of set-points in them, (2, devices)."""
    conditions = data.mean(2048)
    return np.asarray(own_choice(task, conditions).stacked), conditions


def branch_powers(task: Task, flow: Flow) -> Array:
    """MW and Mvar at each rated terminal, (..., terminals, 2), whose norm the rating limits."""
    network, rated = task.network, task.rated
    rows = Quantities.of(network, "components", nodes=rated[:0], terminals=rated)
    shares = rows(network, flow)[..., rows.rows("rating")]
    return shares.reshape(*shares.shape[:-1], len(rated), 2) * network.branches.rating[rated, None]


def sensitivity(task: Task, x: Array, conditions: Conditions) -> Sensitivity | None:
    """At set-points (2, devices); None where there is no flow."""
    # Newton's fallback is compiled only if it is needed.
    for each in (task.quick(), task):
        found, converged = jax.device_get(_slopes(each, x, conditions))
        if converged:
            return found
    return None


@jax.jit
def _slopes(task: Task, x: Array, conditions: Conditions) -> tuple[Sensitivity, Array]:
    """Through the task's own flow, which may be a simulator's and not a `FlowModel`."""

    def measured(x: Array) -> tuple[tuple[Array, Array], Flow]:
        flow = task.flow(Dispatch.of(x), conditions)
        return (flow.vm**2, branch_powers(task, flow)), flow

    slopes, flow = jax.jacfwd(measured, has_aux=True)(x)
    return Sensitivity(flow.vm**2, *slopes), flow.converged


def usual_sensitivity(task: Task, data: Dataset) -> Sensitivity:
    """`sensitivity` at the `usual_point`, or else at smaller set-points or under `load_sharing`."""
    x, conditions = usual_point(task, data)
    for share in (1.0, 0.5, 0.0):
        if found := sensitivity(task, share * x, conditions):
            return found
    if found := sensitivity(task, np.asarray(load_sharing(task, conditions).stacked), conditions):
        return found
    raise NoSolutionError(
        f"{data.origin}: {task.network.name} has no power flow at the mean load, "
        "which is beyond the point of voltage collapse"
    )


def corner_sensitivities(task: Task, data: Dataset) -> Array:
    """Slopes (4, nodes, 2, devices) at the lightest and heaviest load, with the devices at the
    bottom and the top of their boxes. A corner that has no flow is drawn in until it has one.
    """
    total = in_batches(lambda rows: data[rows].load_p.sum(axis=1), len(data))
    usual, mean = usual_point(task, data)
    sizes = jax.device_get(scales(task))
    slopes = []
    for row in (np.argmin(total), np.argmax(total)):
        for end in (sizes.low, sizes.high):
            for share in (1.0, 0.75, 0.5, 0.25, 0.1):
                point = jax.tree.map(
                    lambda a, b, share=share: a + share * (b - a), (usual, mean), (end, data[row])
                )
                if found := sensitivity(task, *point):
                    break
            slopes.append((found or usual_sensitivity(task, data)).voltage)
    return np.stack(slopes)
