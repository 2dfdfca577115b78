"""How every solver judges a dispatch: on the AC flow."""

from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch, operate, step_cost
from dopf.flow import Flow, FlowModel, worst_excess
from dopf.grid import Network
from dopf.pytree import Array


def feasibility_tolerance() -> float:
    """The largest excess of a dispatch that counts as feasible, at JAX's current precision."""
    return 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-4


def host_flow(model: FlowModel, *powers: Array, **loads: Array) -> Flow:
    """``model``'s flow of one sample. Newton's fallback is compiled only if it is needed."""
    flow = model.without_fallback()(*powers, **loads)
    backed_up = model.solver.fallback and model.method != "newton"
    return model(*powers, **loads) if backed_up and not flow.converged else flow


@jax.jit
def assess(
    model: FlowModel,
    devices: Devices,
    dispatch: Dispatch,
    conditions: Conditions,
    target: Dispatch | None,
    state: Any = None,
) -> tuple[Array, Array]:
    """`judge` a dispatch on its AC flow."""
    flow = operate(model, devices, dispatch, conditions)
    return judge(model.network, devices, dispatch, conditions, flow, target, state)


def judge(
    network: Network,
    devices: Devices,
    dispatch: Dispatch,
    conditions: Conditions,
    flow: Flow,
    target: Dispatch | None,
    state: Any,
) -> tuple[Array, Array]:
    """Half the squared distance to the target, or else the operating cost; and `violation_of`."""
    if target is None:
        objective = step_cost(network, devices, dispatch, conditions, flow, state)
    else:
        objective = ((dispatch.p - target.p) ** 2 + (dispatch.q - target.q) ** 2).sum(-1) / 2
    return objective, violation_of(network, flow)


def violation_of(network: Network, flow: Flow) -> Array:
    """The worst excess over a limit, which is infinite where there is no flow."""
    return jnp.where(flow.converged, worst_excess(network, flow), jnp.inf)
