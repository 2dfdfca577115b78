"""Any simulator in place of the power flow, differentiated by central differences."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch, at_nodes
from dopf.errors import InputError, InputWarning
from dopf.flow import Flow
from dopf.grid import Network
from dopf.host import on_host
from dopf.pytree import Array, PyTree, static
from dopf.sim.task import Task, check_inherits

#: ``simulator(load_p, load_q, p, q) -> vm``: NumPy arrays (samples, nodes), in MW, Mvar and p.u.
#: ``p`` and ``q`` are the devices' injections. A sample that fails is NaN.
Simulator = Callable[[Array, Array, Array, Array], Array]


class BlackBox(PyTree):
    """The part of a plant that answers only voltage magnitudes. `with_simulator` adds one."""

    simulator: Simulator = static()
    probe: float = static()

    def flow(
        self, network: Network, devices: Devices, dispatch: Dispatch, conditions: Conditions
    ) -> Flow:
        x = dispatch.stacked
        shape = jnp.broadcast_shapes(x.shape[:-2], conditions.shape)
        load = jax.lax.stop_gradient(jnp.stack([conditions.load_p, conditions.load_q], axis=-2))
        x, load = (jnp.broadcast_to(y, shape + y.shape[-2:]) for y in (x, load))
        ask = functools.partial(_ask, self.simulator, devices.wiring.port_matrix(network))
        vm = _voltages(ask, self.probe, x, load)
        converged = jnp.isfinite(vm).all(-1)
        # The simulator reports no losses, so the source supplies the balance without them.
        net = (load - at_nodes(network, devices, x)).sum(-1, keepdims=True)
        supply = jnp.broadcast_to(net, (*shape, 2, len(network.source.node)))
        supply = jnp.where(converged[..., None, None], supply / supply.shape[-1], 0)
        vm = jnp.where(converged[..., None], vm, 0)
        return Flow(vm, 0 * vm, jnp.zeros(shape), supply[..., 0, :], supply[..., 1, :], converged)


def with_simulator(task: Task, simulator: Simulator, *, probe: float | None = None) -> Task:
    """The task with its voltages taken from ``simulator``, for gradient-free training.

    A derivative costs two queries per set-point, ``probe`` MW or Mvar to either side: by default
    1% of the largest load. Branch ratings are not seen, so a network that has some gets a warning.

    Its class and its other parts stay. An objective that counts the losses is refused, and so is a
    subclass with a `flow` of its own.
    """
    check_inherits(task, "flow", "with_simulator")
    if task.devices.wiring.across.any():
        raise InputError("a simulator takes powers per node, so no device can be in delta")
    if probe is None:
        probe = 0.01 * (float(np.abs(task.network.load_p).max()) or task.network.base_mva)
    if not probe > 0:
        raise InputError(f"probe must be a positive number of MW, not {probe}")
    simulated = task.replace(plant=task.plant.replace(simulator=BlackBox(simulator, probe)))
    network, idle = task.network, np.zeros((1, task.network.size))
    if not callable(simulator):
        raise InputError(f"a simulator is a function, not {type(simulator).__name__}")
    shape = np.shape(simulator(idle + network.load_p, idle + network.load_q, idle, idle.copy()))
    if shape != idle.shape:
        raise InputError(f"the simulator answers {shape} for one sample, not {idle.shape}")
    if len(task.rated):
        message = "a simulator answers only voltages, so training on it ignores the branch ratings"
        warnings.warn(f"{network.name}: {message}", InputWarning, stacklevel=2)
    return simulated


def _ask(simulator: Simulator, wiring: Any, x: Array, load: Array) -> Array:
    """Voltages (..., nodes) at set-points (..., 2, devices) and loads (..., 2, nodes)."""

    def answer(x: Array, load: Array) -> Array:
        size = load.shape[-1]
        loads = np.array(load, float).reshape(-1, 2, size)
        added = (wiring @ np.reshape(x, (2 * len(loads), -1)).T).T.reshape(loads.shape)
        vm = np.asarray(simulator(loads[:, 0], loads[:, 1], added[:, 0], added[:, 1]), x.dtype)
        return vm.reshape(*load.shape[:-2], size)

    result = jax.ShapeDtypeStruct((*load.shape[:-2], load.shape[-1]), x.dtype)
    return on_host(answer, result, x, load)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _voltages(ask: Callable[[Array, Array], Array], probe: float, x: Array, load: Array) -> Array:
    return ask(x, load)


@_voltages.defjvp
def _voltages_jvp(
    ask: Callable[[Array, Array], Array], probe: float, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    x, load = primals
    count = 2 * x.shape[-1]
    nudges = probe * np.concatenate([np.eye(count), -np.eye(count)]).reshape(-1, *x.shape[-2:])
    probes = x[..., None, :, :] + nudges.astype(x.dtype)
    loads = jnp.broadcast_to(load[..., None, :, :], probes.shape[:-1] + load.shape[-1:])
    above, below = jnp.split(ask(probes, loads), 2, axis=-2)
    slope = jnp.nan_to_num((above - below) / (2 * probe), nan=0.0, posinf=0.0, neginf=0.0)
    change = tangents[0].reshape(*x.shape[:-2], count)
    return ask(x, load), jnp.einsum("...c,...cn->...n", change, slope, precision="highest")
