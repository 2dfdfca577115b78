"""How fast a local controller's loop really contracts on the six-bus feeder's AC flow."""

import jax
import numpy as np

import dopf
from dopf.sim.task import State


@jax.jit
def _step(task, policy, x, conditions):
    """One step of the loop from ``x``, before the devices cut its set-points to their limits."""
    state = State(dopf.Dispatch.of(x), dopf.Dispatch.of(x), None, None)
    return policy(task, task.observe(state, conditions)).stacked


def measured_contraction(task, policy, data):
    """The largest weighted norm of a step's Jacobian, by finite differences, over all the rows.

    The set-points are just inside the bottom of their boxes, where the voltages respond the most.
    """
    x, h = np.broadcast_to([[1e-3], [-0.399]], (len(data), 2, 2)), 1e-4
    weight, task = np.asarray(policy.gains().weight), task.quick()
    moves = h * np.eye(4).reshape(4, 2, 2) / weight
    start, *moved = (_step(task, policy, x + move, data[:]) for move in (0, *moves))
    jacobian = (weight * (np.array(moved) - np.array(start)) / h).reshape(4, -1, 4)
    return np.linalg.norm(jacobian, 2, axis=(0, 2)).max()
