"""`ConvexLayer`: a convex solve, checked on the AC flow and repaired where it fails there."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices, Dispatch
from dopf.devices.operation import connected
from dopf.errors import InputError, listing
from dopf.grid import Network
from dopf.layers.convex.guarantee import conclude
from dopf.layers.convex.solution import ConvexSolution
from dopf.layers.convex.statement import Statement
from dopf.layers.repair import Repair
from dopf.opf.formulations.convex import CONVEX
from dopf.opf.model import Part
from dopf.opf.program import Inputs
from dopf.opf.samples import choose, finite, flatten, flatten_state, leading_axes, state_axes
from dopf.pytree import Array


class ConvexLayer:
    """Projection and optimal power flow on a convex model, under ``jit``, ``vmap`` and ``grad``.

    The layer is no pytree: close over it, or hold it as a static attribute. It needs float64.
    Leading axes of the inputs are a batch. The result is a `Solution` that also has the convex
    solve's ``solved``, ``duals`` and ``relaxation_gap``, and whether it was ``repaired``.

    Args:
        network, devices: The grid and what is dispatched on it. They are constants of the layer.
        model: ``"socp"``, ``"lindistflow"``, ``"linear"`` or ``"dc"``.
        periods: Solve this many periods as one problem. They are then the last leading axis of the
            inputs and of the results.
        extra: Functions that take the `dopf.opf.model.Model` and add CVXPY constraints or costs.
        repair: Whether an answer that fails on the AC flow is projected by the `ACLayer`.
        tolerance: The relative accuracy asked of Moreau.
    """

    def __init__(
        self,
        network: Network,
        devices: Devices,
        model: str = "socp",
        *,
        periods: int | None = None,
        extra: Part | Sequence[Part] = (),
        repair: bool = True,
        tolerance: float = 1e-9,
    ) -> None:
        if model not in CONVEX:
            raise InputError(f"unknown convex model '{model}'; use one of {listing(list(CONVEX))}")
        if periods is not None and (not isinstance(periods, int | np.integer) or periods < 1):
            raise InputError(f"periods must be a positive whole number, not {periods}")
        if not 0 < tolerance <= 1e-7:
            raise InputError(f"tolerance must be positive and at most 1e-7, not {tolerance}")
        _require_float64()
        network = connected(network, devices)
        CONVEX[model].check(network)
        self.network, self.devices = jax.tree.map(np.asarray, (network, devices))
        self.model, self.periods, self.repair = model, periods, repair
        self._extra = (extra,) if callable(extra) else tuple(extra)
        self._tolerance = tolerance
        self._statements: dict[bool, Statement] = {}
        self._repair = Repair.of(self.network, self.devices)
        self._compiled = jax.jit(self._run)

    def __repr__(self) -> str:
        return f"ConvexLayer({self.network.name!r}, {self.devices.size} devices, {self.model!r})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "ConvexLayer":
        """Nothing in a layer changes, and Moreau's solver cannot be copied."""
        return self

    def solve(
        self,
        conditions: Conditions,
        *,
        state: Any = None,
        parameters: Mapping[str, Array] | None = None,
    ) -> ConvexSolution:
        """The cheapest dispatch.

        ``state`` is the devices' state ahead of the first period, by default their initial one.
        ``parameters`` has the values, (..., size), of those that ``extra`` declares.
        """
        return self._call(conditions, None, state, parameters or {})

    def project(
        self,
        target: Dispatch,
        conditions: Conditions,
        *,
        state: Any = None,
        parameters: Mapping[str, Array] | None = None,
    ) -> ConvexSolution:
        """The dispatch nearest to ``target``, in MW and Mvar. The options are as in `solve`."""
        return self._call(conditions, target, state, parameters or {})

    def _call(
        self,
        conditions: Conditions,
        target: Dispatch | None,
        state: Any,
        given: Mapping[str, Array],
    ) -> ConvexSolution:
        _require_float64()
        if (projecting := target is not None) not in self._statements:
            settings = CONVEX[self.model], self.periods or 1, projecting, self._extra
            # The first call may come while JAX is tracing, but the statement needs real numbers.
            with jax.core.eval_context():
                statement = Statement(self.network, self.devices, *settings, self._tolerance)
            self._statements[projecting] = statement
        declared = self._statements[projecting].program.nominal.extra
        if set(given) != set(declared):
            raise InputError(
                f"the layer's parameters are {sorted(declared)}, but {sorted(given)} were given"
            )
        extra = {name: jnp.atleast_1d(jnp.asarray(value, float)) for name, value in given.items()}
        for name, value in extra.items():
            if value.shape[-1] != (size := declared[name].shape[-1]):
                raise InputError(f"{name} has shape {value.shape}; its last axis must be {size}")
        return self._compiled(conditions, target, state, extra)

    def _run(
        self, conditions: Conditions, target: Dispatch | None, state: Any, extra: dict[str, Array]
    ) -> ConvexSolution:
        shape, inputs = self._samples(conditions, target, state, extra)
        usable = finite(inputs, inputs.conditions.shape[:1])
        inputs = choose(usable, inputs)
        statement = self._statements[target is not None]
        answer = jax.vmap(statement)(inputs, usable)
        repair = self._repair if self.repair else self._repair.check
        solution = conclude(statement, repair, inputs, answer, usable)

        def restore_dual(leaf: Array) -> Array:
            if self.periods is not None:
                return leaf.reshape(shape[:-1] + leaf.shape[1:])
            return leaf.reshape(
                shape + leaf.shape[2 if leaf.ndim == 3 and leaf.shape[1] == 1 else 1 :]
            )

        solution = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[2:]), solution)
        return solution.replace(duals=jax.tree.map(restore_dual, answer.duals))

    def _samples(
        self, conditions: Conditions, target: Dispatch | None, state: Any, extra: dict[str, Array]
    ) -> tuple[tuple[int, ...], Inputs]:
        """The leading axes, and the inputs as (samples, periods, ...); the state has no periods."""
        devices = self.devices
        state = devices.initial_state() if state is None else state
        own = leading_axes(self.network, devices, conditions, target)
        timed = () if self.periods is None else (1,)
        heads = [front + timed for front in state_axes(devices, state)]
        heads += [value.shape[:-1] for value in extra.values()]
        try:
            shape = jnp.broadcast_shapes(
                own, *heads, () if self.periods is None else (self.periods,)
            )
        except ValueError:
            wanted = "" if self.periods is None else f", and end in the {self.periods} periods"
            found = ", ".join(map(str, [own, *heads]))
            raise InputError(
                f"the inputs' leading axes must agree{wanted}, but are {found}"
            ) from None
        batch, periods = shape[: len(shape) - len(timed)], self.periods or 1
        if target is None:
            target = Dispatch(jnp.zeros(devices.size), jnp.zeros(devices.size))
        conditions, target, extra = jax.tree.map(
            lambda leaf: leaf.reshape(math.prod(batch), periods, leaf.shape[-1]),
            flatten((conditions, target, extra), shape),
        )
        return shape, Inputs(conditions, target, flatten_state(devices, state, batch), extra)


def _require_float64() -> None:
    # Moreau would otherwise switch the precision of the whole process.
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            'the convex layer needs float64: call jax.config.update("jax_enable_x64", True) first'
        )
