"""`ACLayer`: the public face of the search and its derivatives."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.operation import connected
from dopf.errors import InputError, InputWarning
from dopf.flow import FlowModel
from dopf.flow.refinement import single_precision
from dopf.grid import Network
from dopf.layers.native.derivatives import ACSolution, conclude
from dopf.layers.native.packing import unpack
from dopf.layers.native.problem import Samples
from dopf.layers.native.ratings import Ratings
from dopf.layers.native.search import Search, search_all
from dopf.layers.native.start import Hint
from dopf.opf.samples import choose, finite, flatten, flatten_state, leading_axes, state_axes
from dopf.opf.solution import Solution
from dopf.pytree import Array, PyTree


class ACLayer(PyTree):
    """Projection and single-period optimal power flow on the AC equations, with derivatives.

    The layer is a pytree of pure JAX: it works under ``jit``, ``vmap``, ``grad``, ``jvp`` and
    ``scan``. Whatever it marks as feasible has been checked on the AC flow. Make one with `of`.
    Leading axes of the inputs are a batch, and the result is a `Solution` that also has ``steps``.
    """

    model: FlowModel
    devices: Devices
    smoothing: Array
    ratings: Ratings

    @classmethod
    def of(cls, network: Network, devices: Devices, *, smoothing: float = 0.0) -> "ACLayer":
        """Prepare a network. For derivatives in its arrays, call this inside the function.

        Otherwise call it outside ``jit``: if the ratings are traced, every branch counts as rated.

        Args:
            network: The grid, without the devices.
            devices: What is dispatched.
            smoothing: The weight of a logarithmic barrier on every limit, in the objective's unit
                (MW² for a projection). The output then stays inside the limits and is smooth in
                the inputs, and its objective is higher by about this much per binding limit.
        """
        if not isinstance(smoothing, jax.core.Tracer) and not 0 <= smoothing < math.inf:
            raise InputError(f"smoothing must be zero or a positive number, not {smoothing}")
        network = connected(network, devices)
        return cls(
            FlowModel.of(network), devices, jnp.asarray(smoothing, float), Ratings.of(network)
        )

    @property
    def network(self) -> Network:
        return self.model.network

    def solve(
        self, conditions: Conditions, *, state: Any = None, start: Solution | Dispatch | None = None
    ) -> ACSolution:
        """The cheapest dispatch within every limit.

        ``state`` is the devices' state, by default their initial one. ``start`` is a warm start:
        a dispatch or, better, this layer's solution of a similar problem.
        """
        return _run(self, conditions, None, state, _hint(start))

    def project(
        self,
        target: Dispatch,
        conditions: Conditions,
        *,
        state: Any = None,
        start: Solution | Dispatch | None = None,
    ) -> ACSolution:
        """The dispatch within every limit that is nearest to ``target``, in MW and Mvar.

        ``state`` and ``start`` are as in `solve`.
        """
        return _run(self, conditions, target, state, _hint(start))


def _hint(start: Solution | Dispatch | None) -> Hint | None:
    if isinstance(start, Solution):
        return Hint(start.dispatch, start.memory if isinstance(start, ACSolution) else None)
    if start is None or isinstance(start, Dispatch):
        return None if start is None else Hint(start, None)
    raise InputError(f"start must be a Solution or a Dispatch, not {type(start).__name__}")


@jax.jit
def _run(
    layer: ACLayer, conditions: Conditions, target: Dispatch | None, state: Any, hint: Hint | None
) -> ACSolution:
    if single_precision() and not layer.network.balanced:
        warnings.warn(
            f"{layer.network.name}: float32 cannot hold a multiphase network's admittances in the "
            "layer's search. What it calls feasible is so, but may be far from the optimum, and "
            "INFEASIBLE may be wrong; turn on jax_enable_x64",
            InputWarning,
            stacklevel=2,
        )
    shape, samples = _flatten(layer, conditions, target, state)
    if hint is not None:
        hint = _flatten_hint(layer, hint, shape)
    search = Search(layer.model, layer.devices, layer.smoothing, layer.ratings)
    if math.prod(shape):
        solution = _solve(search, samples, hint)
    else:
        one = jax.tree.map(lambda leaf: jnp.zeros((1, *leaf.shape[1:]), leaf.dtype), samples)
        shapes = jax.eval_shape(_solve, search, one, None)
        solution = jax.tree.map(lambda leaf: jnp.zeros((0, *leaf.shape[1:]), leaf.dtype), shapes)
    return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), solution)


def _solve(search: Search, samples: Samples, hint: Hint | None) -> ACSolution:
    """For samples on one leading axis."""
    (count,) = samples.conditions.shape
    usable = finite(samples, (count,))
    # A NaN would reach the derivatives of shared arrays even through a zero cotangent.
    samples = choose(usable, samples)
    packed = search_all(*jax.lax.stop_gradient((search, samples, usable, hint)))
    size, layout = search.chunk(count), search.layout(samples)
    chunks = -(-count // size)

    def stacked(leaf: Array) -> Array:
        if chunks * size > count:
            leaf = leaf[jnp.arange(chunks * size) % count]
        return leaf.reshape(chunks, size, *leaf.shape[1:])

    pieces = jax.lax.map(
        lambda piece: conclude(search, piece[0], unpack(piece[1].T, layout)),
        jax.tree.map(stacked, (samples, packed)),
    )
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:count], pieces)


def _flatten(
    layer: ACLayer, conditions: Conditions, target: Dispatch | None, state: Any
) -> tuple[tuple[int, ...], Samples]:
    """The common leading axes, and the inputs with those as one."""
    devices = layer.devices
    state = devices.initial_state() if state is None else state
    own = leading_axes(layer.network, devices, conditions, target)
    fronts = state_axes(devices, state)
    try:
        shape = jnp.broadcast_shapes(own, *fronts)
    except ValueError:
        raise InputError(f"the state has leading axes {fronts}, and the rest {own}") from None
    conditions, target = flatten((conditions, target), shape)
    return shape, Samples(conditions, flatten_state(devices, state, shape), target)


def _flatten_hint(layer: ACLayer, hint: Hint, shape: tuple[int, ...]) -> Hint:
    wanted = (*shape, layer.devices.size)
    for given in map(jnp.shape, (hint.dispatch.p, hint.dispatch.q)):
        fits = all(n in (1, m) for n, m in zip(given[::-1], wanted[::-1], strict=False))
        if not fits or len(given) > len(wanted) or given[-1:] != wanted[-1:]:
            raise InputError(f"start has a dispatch of shape {given}, but {wanted} is needed")
    return flatten(hint, shape)
