"""The same iteration, with both sides' problems as cvxpylayers layers."""

import functools
import types
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from dopf.devices import Conditions, Devices, Inverters
from dopf.errors import InputError
from dopf.flow.implicit import implicit_tangent
from dopf.grid import Cost, Limits, Network
from dopf.layers.admm.feeder import Feeder
from dopf.layers.admm.iteration import Iterate, Progress, Rule, iterate, per_node
from dopf.layers.convex.cone import ConeSolver
from dopf.layers.convex.statement import Statement
from dopf.opf import problems
from dopf.opf.conic import ConicProgram
from dopf.opf.formulations.branch_flow import BranchFlow
from dopf.opf.model import Model, nominal_inputs
from dopf.opf.units import device_cost
from dopf.pytree import Array, PyTree

_TOLERANCE = 1e-10
#: A larger penalty would magnify the layers' noise beyond what the dual residual is held to.
_SPAN = 30.0
_RETRY, _ATTEMPTS = 0.9, 5


class Given(PyTree):
    """What a stage depends on."""

    day: Conditions
    prices: Array  #: (steps, 2, nodes)
    state: Any
    fixed: Array  #: as in `Stage`
    scale: Array


def _exchange(model: Model) -> None:
    """Each set-point earns a price, and the first period's pays for its distance to a target."""
    size = model.devices.size
    for name, power in ("p", model.p), ("q", model.q):
        price, root, aim = (model.parameter(f"{x}_{name}", size) for x in ("price", "root", "aim"))
        model.add_cost(-cp.multiply(price, power))
        model.add_cost(cp.square(cp.multiply(root[0], power[0]) - aim[0]) / 2)


def _terms(prices: Array, weight: Array, target: Array) -> dict[str, Array]:
    """The parameters of `_exchange`. Prices are (periods, 2, devices), the others (2, devices)."""
    root = jnp.broadcast_to(jnp.sqrt(weight), prices.shape)
    values = {"price": prices, "root": root, "aim": root * target}
    return {f"{x}_{name}": values[x][:, k] for x in values for k, name in enumerate("pq")}


def _persisting(attempt: Callable[[Array], Any], like: Any) -> tuple[Array, Any]:
    """A factor on 1/rho at which ``attempt`` gives a finite first array, and its result.

    Now and then the cone solver stalls on a problem whose neighbours it solves. The fixed point is
    the same at any penalty.
    """

    def again(state: tuple[Array, Any]) -> tuple[Array, Any]:
        return state[0] + 1, attempt(_RETRY ** state[0])

    def failed(state: tuple[Array, Any]) -> Array:
        return ~jnp.isfinite(state[1][0]).all() & (state[0] < _ATTEMPTS)

    nothing = jax.tree.map(lambda x: jnp.full(x.shape, jnp.nan, float), like)
    count, found = jax.lax.while_loop(failed, again, (jnp.zeros(()), nothing))
    return _RETRY ** (count - 1), found


def _no_network(model: Model) -> Any:
    return types.SimpleNamespace(convex=True)


class _Buses:
    """The problems of all the buses as one layer. It has no network, so nothing links them."""

    def __init__(self, network: Network, devices: Devices, periods: int) -> None:
        self.program = program = ConicProgram(nominal_inputs(network, devices, periods))
        parts = _exchange, problems.device_limits
        self.model = model = Model(network, devices, program, _no_network, parts)
        device_cost(devices, model)
        self.solver = ConeSolver(program.problem(), _TOLERANCE)

    def __call__(self, day: Conditions, state: Any, terms: dict[str, Array]) -> Array:
        program, model = self.program, self.model
        inputs = program.nominal.replace(conditions=day, state=state, extra=terms)
        reads = (program.parameters[x.name()] for x in self.solver.parameters)
        answer = self.solver([program.evaluate(read, x.shape[1], inputs) for x, read in reads])
        powers = [self.solver.value(answer, x)[0] for x in (model.p_per_unit, model.q_per_unit)]
        return jnp.where(answer.solved, model.unit * jnp.stack(powers), jnp.nan)


class Layered:
    """Solves a stage as `solve_stage` does, from the equations of `dopf.opf`."""

    def __init__(self, network: Network, devices: Devices, feeder: Feeder) -> None:
        if jnp.result_type(float) != jnp.float64:
            raise InputError("ADMM's subproblems as layers need float64; turn on jax_enable_x64")
        self.feeder, self.node, self.sites = feeder, devices.node, np.unique(devices.node)
        self.buses = functools.cache(functools.partial(_Buses, network, devices))
        # To the operator, a bus is a device with no limits: what it asks for beyond the offer.
        far, zero = np.full(len(self.sites), np.inf), np.zeros(len(self.sites))
        names, free = tuple(network.node_names[node] for node in self.sites), Cost.quadratic(zero)
        asked = Inverters(names, self.sites, Limits(-far, far, -far, far), free, free, zero)
        self.operator = Statement(network, asked, BranchFlow, 1, False, [_exchange], _TOLERANCE)

    def __call__(
        self, rule: Rule, start: Iterate, *numbers: Any
    ) -> tuple[Iterate, Progress, Array]:
        """The last iterate, its progress and the relaxation's gap, from the fields of `Given`."""
        given = Given(*numbers)
        with jax.ensure_compile_time_eval():
            self.buses(given.day.shape[0])
        solve = jax.custom_jvp(functools.partial(self._solve, rule))

        @solve.defjvp
        def _(primals: tuple[Given, Iterate], tangents: tuple[Given, Iterate]) -> tuple[Any, Any]:
            found = solve(*primals)
            moved = self._sensitivity(found[0], primals[0], tangents[0])
            offered, prices = (jnp.where(found[1].converged, x, 0.0) for x in moved)
            still = jax.custom_derivatives.zero_from_primal(found)
            return found, (still[0].replace(offered=offered, prices=prices), *still[1:])

        return solve(given, start)

    def _offers(self, given: Given, target: Array, weight: Array) -> Array:
        unit, scale = self.feeder.unit, given.scale
        prices = given.prices[:, :, self.node]
        terms = _terms(prices, weight * scale / unit, unit * target)
        return self.buses(len(prices))(given.day, given.state, terms) / unit

    def _prices(
        self, given: Given, offer: Array, inverse_rho: Array, prices: Array
    ) -> tuple[Array, Array]:
        unit, scale, nominal = self.feeder.unit, given.scale, self.operator.program.nominal
        load_p, load_q = (self.feeder.fixed - unit * offer)[:, None]
        tariff = {"price": given.day[0].tariff[None]}
        terms = _terms(
            -scale * prices[None, :, self.sites], scale / (unit * inverse_rho[:, self.sites]), 0.0
        )
        conditions = nominal.conditions.replace(load_p=load_p, load_q=load_q, signals=tariff)
        answer = self.operator(
            nominal.replace(conditions=conditions, extra=terms), jnp.asarray(True)
        )
        found = jnp.concatenate([answer.price_p, answer.price_q]) / scale
        return jnp.where(answer.solved, found, jnp.nan), answer.gap[0] / unit

    def _solve(self, rule: Rule, given: Given, start: Iterate) -> tuple[Iterate, Progress, Array]:
        def buses(memory: Any, target: Array, weight: Array) -> tuple[Array, Any]:
            return self._offers(given, target, weight), memory

        def operator(gap: Array, *sent: Array) -> tuple[Array, Array, Array]:
            offer, inverse_rho, old, _ = sent
            _, (prices, gap) = _persisting(
                lambda factor: self._prices(given, offer, factor * inverse_rho, old), (old, gap)
            )
            return prices, jnp.zeros(()), gap

        first = start.replace(operator=jnp.zeros(()))
        found, progress = iterate(
            buses, operator, self.node, given.fixed, first, rule._replace(span=_SPAN)
        )
        return found.replace(operator=start.operator), progress, found.operator

    def _sensitivity(self, found: Iterate, given: Given, change: Given) -> Any:
        """Through the fixed point of one plain iteration, whose layers give its derivatives.

        Any penalty would do. At one, the layers are better conditioned than at a small one.
        """
        root, unflatten = ravel_pytree((found.offered, found.prices))
        size = found.prices.shape[1]

        def residual(factor: Array, point: Array, given: Given) -> Array:
            asked, prices = unflatten(point)
            inverse_rho = jnp.full_like(asked, factor)
            offered = self._offers(
                given, asked + inverse_rho * prices[:, self.node], 1 / inverse_rho
            )
            offer, whole = (per_node(x, self.node, size) for x in (offered, inverse_rho))
            new = self._prices(given, given.fixed + offer, whole, prices)[0]
            needed = offered + inverse_rho * (new - prices)[:, self.node]
            return point - ravel_pytree((needed, new))[0]

        factor, (left,) = _persisting(lambda x: (residual(x, root, given),), (root,))
        solved = functools.partial(residual, factor)
        jacobian = jnp.where(jnp.isfinite(left).all(), jax.jacfwd(solved)(root, given), 0.0)
        # Devices at one bus may share reactive power in any way, which makes the Jacobian singular.
        inverse = jnp.linalg.pinv(jacobian, rtol=1e-8)

        def solve(x: Array, transposed: bool) -> Array:
            return (inverse.T if transposed else inverse) @ x

        return unflatten(implicit_tangent(solved, root, given, change, solve))
