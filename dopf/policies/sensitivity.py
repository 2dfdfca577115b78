"""How squared voltages respond to the set-points, over the range in which a task operates."""

import jax
import numpy as np

from dopf.devices import Conditions, Dispatch
from dopf.errors import NoSolutionError
from dopf.policies.economics import scales
from dopf.policies.load_sharing import load_sharing
from dopf.policies.uncontrolled import own_choice
from dopf.pytree import Array
from dopf.sim.batches import BATCH, in_batches, score_all, take
from dopf.sim.dataset import Dataset
from dopf.sim.task import Task


def usual_point(task: Task, data: Dataset) -> tuple[Array, Conditions]:
    """The mean conditions, and the devices' own choice of set-points in them, (2, devices)."""
    conditions = data.mean(2048)
    own = jax.device_get(own_choice(task, take(take(conditions, None), np.zeros(BATCH, int))))
    return np.stack([own.p[0], own.q[0]]), conditions


def sensitivity(task: Task, x: Array, conditions: Conditions) -> tuple[Array, Array] | None:
    """Squared voltages, and their slopes (nodes, 2, devices); None where a flow fails.

    Central differences serve every kind of task, and reuse the flow compiled for scoring.
    """
    width = 0.01 * np.asarray(scales(task).span).ravel()
    nudges = np.concatenate([np.diag(width), -np.diag(width), np.zeros((1, len(width)))])
    probes = x + nudges.reshape(len(nudges), *x.shape)
    held = take(take(conditions, None), np.zeros(len(probes), int))
    flow = score_all(task, Dispatch.of(probes), held).flow
    if not flow.converged.all():
        return None
    above, below = np.split(flow.vm[:-1] ** 2, 2)
    return flow.vm[-1] ** 2, ((above - below) / (2 * width[:, None])).T.reshape(-1, *x.shape)


def usual_sensitivity(task: Task, data: Dataset) -> tuple[Array, Array]:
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
            slopes.append((found or usual_sensitivity(task, data))[1])
    return np.stack(slopes)
