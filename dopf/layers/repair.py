"""The check of a dispatch on the AC flow, and its projection where it breaks a limit."""

from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch, operate
from dopf.devices.storage import for_guard, has_priced_target
from dopf.flow import Flow
from dopf.grid import Network
from dopf.layers.native import ACLayer
from dopf.opf.checks import feasibility_tolerance, judge
from dopf.opf.samples import choose, finite, flatten, flatten_state, leading_axes, state_axes
from dopf.opf.solution import Solution, Status
from dopf.pytree import Array, PyTree, static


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
    tolerance: float | None = static()

    @classmethod
    def of(
        cls,
        network: Network,
        devices: Devices,
        *,
        tolerance: float | None = None,
        fallback: bool = True,
    ) -> "Repair":
        """Prepare a network, outside ``jit``.

        Args:
            tolerance: The excess over a limit that counts as feasible: by default 1e-6, or 1e-4 in
                float32.
            fallback: Whether Newton's method takes over where the flow's own does not converge.
        """
        # Without a barrier, the layer leaves alone a target that is within its own tolerance.
        strict = tolerance is not None and tolerance < feasibility_tolerance()
        layer = ACLayer.of(network, for_guard(devices), smoothing=1e-16 * strict)
        model = layer.model if fallback else layer.model.without_fallback()
        return cls(layer.replace(model=model), tolerance)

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
    return repair._samples(*given)[0] & ~checked.feasible


@jax.jit
def _project(repair: Repair, broken: Array, *given: Any) -> Dispatch:
    """The projection of the ``broken`` samples' targets, and the others' as they are."""
    target, conditions, state = repair._samples(*given)[1]
    moved = nearest(repair.layer, _only(broken, target), conditions, state)
    return choose(broken & finite(moved, broken.shape), moved, given[0])


def _only(wanted: Array, target: Dispatch) -> Dispatch:
    """With the other samples not finite, so that the layer spends no steps on them."""
    return choose(wanted, target, jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), target))


def nearest(layer: ACLayer, target: Dispatch, conditions: Conditions, state: Any) -> Dispatch:
    """The layer's projection of a target that has the leading axes of the batch.

    Batteries with a ``target_price`` keep their reserve and their way back. Only where no such
    dispatch holds the network's limits do they leave those, by as little as they can.
    """
    if has_priced_target(layer.devices):
        return _network_first(layer, target, conditions, state)
    return layer.project(target, conditions, state=state).dispatch


@jax.jit
def _network_first(layer: ACLayer, target: Dispatch, now: Conditions, state: Any) -> Dispatch:
    def attempt(best: tuple[Dispatch, Array], yielding: Array) -> tuple[Any, None]:
        (aim, held), devices = best, for_guard(layer.devices, yielding=yielding, reserving=True)
        found = layer.replace(devices=devices).project(_only(~held, aim), now, state=state)
        # A first attempt that fails hands on the dispatch that came closest to the limits.
        return (choose(held, aim, found.dispatch), held | found.feasible), None

    first = jax.tree.map(lambda x: x.astype(float), target), jnp.zeros(target.p.shape[:-1], bool)
    return jax.lax.scan(attempt, first, jnp.array([False, True]))[0][0]
