"""The check of a dispatch on the AC flow, and its projection where it breaks a limit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch, operate
from dopf.flow import Flow
from dopf.grid import Network
from dopf.layers.native import ACLayer
from dopf.opf.checks import feasibility_tolerance, judge
from dopf.opf.samples import choose, finite, flatten, flatten_state, leading_axes, state_axes
from dopf.opf.solution import Solution, Status
from dopf.pytree import Array, PyTree, static

#: From a target, conditions and a state with the same leading axes to a dispatch within the limits.
Projector = Callable[[Dispatch, Conditions, Any], Dispatch]


class Checked(Solution):
    """A dispatch with its AC flow. The objective is the operating cost, and the prices are zero."""

    flow: Flow
    repaired: Array  #: whether the target broke a limit of the network, and was projected


class Repair(PyTree):
    """Keeps a target that holds every limit on the AC flow, and projects one that does not.

    Works under ``jit``, ``vmap``, ``grad`` and ``scan``. Outside them, the projection is compiled
    only once a sample needs it. Leading axes of the inputs are a batch. Make one with `of`.
    """

    layer: ACLayer
    projector: Projector | None = static()
    tolerance: float | None = static()
    threshold: float | None = static()

    @classmethod
    def of(
        cls,
        network: Network,
        devices: Devices,
        projector: Projector | None = None,
        *,
        tolerance: float | None = None,
        threshold: float | None = None,
        fallback: bool = True,
    ) -> "Repair":
        """Prepare a network, outside ``jit``.

        Args:
            projector: By default the `ACLayer`'s projection. Where its answer is not finite, the
                target stays.
            tolerance: The excess over a limit that counts as feasible: by default 1e-6, or 1e-4 in
                float32.
            threshold: The excess above which a target is projected: by default the tolerance.
            fallback: Whether Newton's method takes over where the flow's own does not converge.
        """
        layer = ACLayer.of(network, devices)
        model = layer.model if fallback else layer.model.without_fallback()
        return cls(layer.replace(model=model), projector, tolerance, threshold)

    def check(self, target: Dispatch, conditions: Conditions, state: Any = None) -> Checked:
        """How ``target`` fares, once it is within the devices' own limits in their ``state``."""
        return _check(self, target, conditions, state)

    def __call__(self, target: Dispatch, conditions: Conditions, state: Any = None) -> Checked:
        """As `check`, after the projection of those samples that break a limit of the network."""
        checked = self.check(target, conditions, state)
        broken = _broken(self, checked, target, conditions, state)

        def repair() -> Checked:
            moved = _project(self, broken, target, conditions, state)
            return self.check(moved, conditions, state).replace(repaired=broken)

        if isinstance(broken, jax.core.Tracer):
            return jax.lax.cond(broken.any(), repair, lambda: checked)
        return repair() if broken.any() else checked

    def _samples(self, target: Dispatch, conditions: Conditions, state: Any) -> tuple[Array, Any]:
        """Which samples are finite, and the inputs with common leading axes and zeros elsewhere."""
        devices = self.layer.devices
        state = devices.initial_state() if state is None else state
        own = leading_axes(self.layer.network, devices, conditions, target)
        shape = jnp.broadcast_shapes(own, *state_axes(devices, state))
        flat = *flatten((target, conditions), shape), flatten_state(devices, state, shape)
        given = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), flat)
        usable = finite(given, shape)
        return usable, choose(usable, given)


@jax.jit
def _check(repair: Repair, target: Dispatch, conditions: Conditions, state: Any) -> Checked:
    model, devices = repair.layer.model, repair.layer.devices
    usable, (target, conditions, state) = repair._samples(target, conditions, state)
    dispatch = Dispatch(*devices.limits(conditions, state).project(target.p, target.q))
    flow = operate(model, devices, dispatch, conditions)
    cost, excess = judge(model.network, devices, dispatch, conditions, flow, None, state)
    solved = usable & jnp.isfinite(excess)
    holds = excess <= (repair.tolerance or feasibility_tolerance())
    status = jnp.select([~solved, ~holds], [Status.FAILED, Status.INFEASIBLE], Status.FEASIBLE)
    zero = jnp.zeros_like(conditions.load_p)
    return Checked(
        dispatch=choose(usable, dispatch),
        objective=jnp.where(solved, cost, 0.0),
        violation=jnp.where(solved, excess, jnp.inf),
        status=status.astype(jnp.int32),
        price_p=zero,
        price_q=zero,
        flow=flow,
        repaired=jnp.zeros_like(usable),
    )


@jax.jit
def _broken(repair: Repair, checked: Checked, *given: Any) -> Array:
    threshold = repair.threshold or repair.tolerance or feasibility_tolerance()
    return repair._samples(*given)[0] & (checked.violation > threshold)


@jax.jit
def _project(repair: Repair, broken: Array, *given: Any) -> Dispatch:
    """The projection of the ``broken`` samples' targets, and the others' as they are."""
    target, conditions, state = repair._samples(*given)[1]
    if repair.projector is None:
        # The layer spends no steps on a target that is not finite.
        aim = choose(broken, target, jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), target))
        moved = repair.layer.project(aim, conditions, state=state).dispatch
    else:
        moved = repair.projector(target, conditions, state)
    return choose(broken & finite(moved, broken.shape), moved, given[0])
