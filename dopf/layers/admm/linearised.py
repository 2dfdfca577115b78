"""The operator of any network: sequential quadratic programming in the devices' injections.

The power flow makes every voltage, every branch flow and the source's cost a function of what the
devices inject. ADMM runs on an expansion of those functions, in which the operator's problem is
small, dense and convex. The expansion is renewed at the buses' offers until it agrees with the flow
there, so the fixed point meets the KKT conditions of the AC problem. All is in ADMM's units.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dopf.devices import Conditions, Devices
from dopf.devices.wiring import Wiring
from dopf.flow import FlowModel
from dopf.grid import Network
from dopf.layers.admm.iteration import Iterate, Progress, Rule, barrier_step, iterate, per_node
from dopf.layers.admm.roots import tiny
from dopf.layers.admm.stage import Stage
from dopf.opf.linearisation import Quantities
from dopf.opf.samples import choose
from dopf.pytree import Array, Index, PyTree

#: What a p.u. beyond a limit costs. It bounds the multipliers where the limits cannot be held.
_PENALTY = 1e4
#: Offers that move less than this on one expansion have come to rest.
_RESTING = 2e-3
#: The most expansions of a stage, and the most iterations on each.
_EXPANSIONS, _ITERATIONS_EACH = 30, 50
#: The barrier's weight at a warm start, and the share of the way to a bound that a step may go.
_RESTART, _BOUNDARY = 1e-4, 0.995


class Expansion(PyTree):
    """The `Quantities` and the Lagrangian near a point. ``z`` is P, then Q, at the sites."""

    point: Array  #: (z,)
    rows: Array
    slopes: Array  #: (rows, z)
    gradient: Array  #: (z,): of the source's cost
    hessian: Array  #: (z, z): of the Lagrangian, without its negative eigenvalues


class DenseIterate(PyTree):
    """The operator's iterate. Each limit's value plus its slack is its excess."""

    z: Array
    slack: Array
    excess: Array
    dual: Array

    def gap(self) -> Array:
        """The largest product of a variable and its multiplier."""
        products = jnp.maximum(self.slack * self.dual, self.excess * (_PENALTY - self.dual))
        return products.max(initial=0.0)

    def stiffness(self) -> Array:
        """The slope of each multiplier in its limit's value."""
        return 1 / (self.slack / self.dual + self.excess / (_PENALTY - self.dual) + 1e2 * tiny())


class _Round(PyTree):
    """Where the sequence of expansions stands."""

    iterate: Iterate  #: with the prices of the sites alone
    progress: Progress
    expansion: Expansion
    kinks: Array  #: (z, z): the part of its Hessian that stands for kinks
    prices: Array  #: (2, nodes): the LMPs at its point
    error: Array  #: of the expansion before it, at that point
    tolerance: Array  #: that ADMM was run to
    done: Array
    count: Array


def connections(network: Network, devices: Devices) -> tuple[Index, Wiring]:
    """The position of each device's price, and the connections that have prices of their own.

    A device from one node to the ground has that node's price. Each other way in which devices are
    connected, such as the three phases of a bus in delta, has a price after those of the nodes.
    """
    several = [legs for legs in dict.fromkeys(devices.legs) if not Wiring.of([legs]).plain]
    place = {legs: network.size + k for k, legs in enumerate(several)}
    return np.array([place.get(legs, legs[0][0]) for legs in devices.legs]), Wiring.of(several)


class LinearisedOperator(NamedTuple):
    """An `Operator` on the power flow of a three-phase, meshed or any other network."""

    model: FlowModel
    quantities: Quantities
    sites: Index  #: the positions of those prices that devices answer to
    wiring: Wiring  #: of the `connections` whose prices follow the nodes'
    unit: float  #: MVA

    @classmethod
    def of(cls, network: Network, site: Index, wiring: Wiring, unit: float) -> "LinearisedOperator":
        model, quantities = (
            FlowModel.of(network, fallback=False),
            Quantities.of(network, "components"),
        )
        return cls(model, quantities, np.unique(site), wiring, unit)

    def flat(self) -> DenseIterate:
        ones = jnp.ones(jax.eval_shape(self._limits, self.quantities.lower).shape)
        return DenseIterate(jnp.zeros(2 * len(self.sites)), ones, ones, _RESTART * ones)

    def injected(self, now: Conditions) -> Array:
        return -jnp.stack([now.load_p, now.load_q]) / self.unit

    def relaxation_gap(self, memory: DenseIterate) -> Array:
        return jnp.zeros(())

    def solve(self, rule: Rule, stage: Stage, start: Iterate) -> tuple[Iterate, Progress]:
        def unfinished(last: _Round) -> Array:
            spent = (last.count >= _EXPANSIONS) | (last.progress.iterations >= rule.iterations)
            return ~(last.done | spent)

        size, rows = 2 * len(self.sites), len(self.quantities.kinds)
        blank = Expansion(*map(jnp.zeros, (size, rows, (rows, size), size, (size, size))))
        own, far = start.replace(prices=start.prices[:, self.sites]), jnp.full((), jnp.inf)
        first = _Round(
            own, Progress.none(rule), blank, blank.hessian, start.prices, far, far, False, 0
        )
        last = jax.lax.while_loop(unfinished, functools.partial(self._round, rule, stage), first)
        found = last.iterate.replace(prices=last.prices.at[:, self.sites].set(last.iterate.prices))
        return found, last.progress.replace(converged=last.done)

    def _round(self, rule: Rule, stage: Stage, last: _Round) -> _Round:
        """Expand at the offers. Unless the last expansion was right there, go on with ADMM."""
        now, progress, old = last.iterate, last.progress, last.expansion
        site, dual = np.searchsorted(self.sites, stage.node), now.operator.dual
        z = per_node(now.offered, site, len(self.sites)).ravel()
        new, prices, solved = self._expand(stage, z, dual)
        (values, _, gradient), step = self._predict(old, z, dual), z - old.point
        excess = jnp.abs(values - self._limits(new.rows)).max(initial=0.0)
        surprise = -prices[:, self.sites].ravel() - gradient
        error = jnp.where(last.count > 0, jnp.maximum(excess, jnp.abs(surprise).max() / 10), 1.0)
        # A load's law may have a kink, across which the offers would jump to and fro. Where the
        # error does not fall, a secant gives the kink a curvature, until the steps are short.
        along, most = surprise @ step, jnp.linalg.norm(surprise) * jnp.linalg.norm(step)
        crossed = solved & (last.count > 1) & (error > last.error / 3) & (along > 0)
        kinks = last.kinks + jnp.outer(surprise, surprise) / jnp.where(
            crossed, jnp.maximum(along, most / 10), jnp.inf
        )
        settled = kinks.any() & (jnp.abs(step).max() < rule.tolerance**0.5 / 10)
        error = jnp.where(settled, excess, error)
        done = solved & progress.converged & (jnp.maximum(error, last.tolerance) <= rule.tolerance)
        near = choose(solved, new.replace(hessian=new.hessian + kinks), old)

        def operator(now: DenseIterate, *sent: Array) -> tuple[Array, Array, DenseIterate]:
            offer, inverse_rho, prices = (x.ravel() for x in sent[:3])
            step = functools.partial(self._step, near, now, offer, inverse_rho, prices)
            now, error = barrier_step(step, DenseIterate.gap, now, sent[3])
            return (prices + (now.z - offer) / inverse_rho).reshape(2, -1), error, now

        # Offers that have no power flow are drawn back towards the last that had one.
        back = step.reshape(2, -1)[:, site] / (2 * np.bincount(site)[site])
        memory = choose(done, now.operator, self._eased(near, now.operator))
        now = now.replace(operator=memory, offered=now.offered - ~solved * back)
        tolerance = jnp.maximum(jnp.minimum(error / 30, 1e-2), rule.tolerance)
        pause = solved * jnp.minimum(progress.iterations + _ITERATIONS_EACH, rule.iterations)
        resumed = progress.replace(converged=done), tolerance, pause
        now, progress = iterate(stage.buses, operator, site, 0 * now.prices, now, rule, resumed)
        # The sign of an infeasible stage: the offers rest, while the prices go on rising.
        resting = jnp.abs(now.offered - last.iterate.offered).max() < _RESTING
        hopeless = resting & ~progress.converged & (now.operator.dual > _PENALTY / 2).any()
        count = jnp.where(hopeless & solved, _EXPANSIONS, last.count + 1)
        return _Round(now, progress, near, kinks, prices, error, tolerance, done, count)

    def price_change(
        self, found: Iterate, usable: Array, stage: Stage, change: Stage, own: Array, slopes: Array
    ) -> Array:
        memory, size = found.operator, 2 * len(self.sites)
        z = per_node(found.offered, stage.node, len(own))[:, self.sites].ravel()
        z, dual, stiffness = (
            jnp.where(usable, x, 0.0) for x in (z, memory.dual, memory.stiffness())
        )

        def prices(z: Array, fixed: Array, price: Array) -> Array:
            """With each multiplier following its limit, as the barrier makes it."""

            def lagrangian(nodal: Array) -> Array:
                cost, rows, _ = self._flow(stage.replace(fixed=fixed, source_price=price), nodal)
                values = self._limits(rows)
                moved = values - jax.lax.stop_gradient(values)
                return cost + dual @ values + stiffness @ moved**2 / 2

            return -jax.grad(lagrangian)(self._nodal(z))

        moved = jax.linearize(prices, z, stage.fixed, stage.source_price)[1]
        changes = change.fixed, change.source_price
        still = [jnp.zeros_like(x) for x in (stage.fixed, stage.source_price)]
        in_z = jax.vmap(lambda x: moved(x, *still), out_axes=-1)(jnp.eye(size))
        response = jnp.einsum("nab,nm->anbm", slopes[self.sites], np.eye(size // 2))
        response = response.reshape(size, size)
        in_z, direct = jnp.where(usable, in_z, 0.0), moved(jnp.zeros(size), *changes)
        pushed, at_sites = own[self.sites].T.ravel(), in_z[:, self.sites].reshape(size, size)
        # A device without a cost has a huge response, so the sites' prices must keep their digits.
        local = jnp.linalg.solve(
            np.eye(size) - at_sites @ response, direct[:, self.sites].ravel() + at_sites @ pushed
        )
        everywhere = direct + in_z @ (pushed + response @ local)
        local = local.reshape(2, -1)
        return usable * everywhere.at[:, self.sites].set(local, unique_indices=True).T

    def _nodal(self, z: Array) -> Array:
        return per_node(z.reshape(2, -1), self.sites, self.model.network.size + self.wiring.size)

    def _flow(self, stage: Stage, nodal: Array) -> tuple[Array, Array, Array]:
        """The source's cost, the rows and whether there is a flow, at injections (2, nodes)."""
        load_p, load_q = -self.unit * stage.fixed
        network = self.model.network
        if self.wiring.size:
            own = self.wiring.at_ports(network, nodal[:, network.size :])
            nodal = own.at[:, : network.size].add(nodal[:, : network.size])
        flow = self.model(*self.unit * nodal, load_p=load_p, load_q=load_q)
        supply = jnp.stack([flow.source_p, flow.source_q]) / self.unit
        cost = jnp.sum(supply * (stage.source_price + stage.source_curvature * supply / 2))
        return cost, self.quantities(self.model.network, flow), flow.converged

    def _limits(self, rows: Array) -> Array:
        """Values that must not be positive: both sides of each voltage, and each thermal limit."""
        watched = self.quantities
        voltages, flows = watched.rows("voltage"), rows[watched.rows("rating").reshape(-1, 2)]
        low, high = (voltages[np.isfinite(x[voltages])] for x in (watched.lower, watched.upper))
        thermal = (jnp.sum(flows**2, axis=1) - 1) / 2
        return jnp.hstack(
            [watched.lower[low] - rows[low], rows[high] - watched.upper[high], thermal]
        )

    def _expand(self, stage: Stage, z: Array, dual: Array) -> tuple[Expansion, Array, Array]:
        """The expansion at ``z``, the LMPs (2, nodes) there, and whether the flow converged."""

        def lagrangian(nodal: Array) -> tuple[Array, Any]:
            cost, rows, solved = self._flow(stage, nodal)
            # The thermal limits stay circles in the operator's problem, so only their rows bend.
            weights = jax.grad(lambda x: dual @ self._limits(x))(jax.lax.stop_gradient(rows))
            return cost + weights @ rows, (cost, rows, solved)

        def first_order(z: Array) -> tuple[Any, Any]:
            slope, (cost, rows, solved) = jax.grad(lagrangian, has_aux=True)(self._nodal(z))
            return (slope[:, self.sites].ravel(), cost, rows), (-slope, rows, solved)

        (hessian, gradient, slopes), (prices, rows, solved) = jax.jacfwd(first_order, has_aux=True)(
            z
        )
        values, vectors = jnp.linalg.eigh(hessian)
        convex = (vectors * jnp.maximum(values, 0.0)) @ vectors.T
        return Expansion(z, rows, slopes, gradient, convex), prices, solved

    def _predict(self, near: Expansion, z: Array, dual: Array) -> tuple[Array, Array, Array]:
        """By an expansion: the limits' values, their Jacobian, and the Lagrangian's gradient."""
        values, change = jax.linearize(self._limits, near.rows + near.slopes @ (z - near.point))
        jacobian = jax.vmap(change, 1, 1)(near.slopes)
        return values, jacobian, near.gradient + near.hessian @ (z - near.point) + dual @ jacobian

    def _eased(self, near: Expansion, now: DenseIterate) -> DenseIterate:
        """At the expansion's point and away from its bounds, so that it can follow the change."""
        dual = jnp.clip(now.dual, _RESTART, _PENALTY * (1 - _RESTART))
        values, least = self._limits(near.rows), _RESTART / jnp.maximum(dual, _RESTART**0.5)
        slack, excess = (
            jnp.maximum(-values, least),
            jnp.maximum(values, _RESTART / (_PENALTY - dual)),
        )
        return DenseIterate(near.point, slack, excess, jnp.maximum(dual, _RESTART / slack))

    def _step(
        self,
        near: Expansion,
        now: DenseIterate,
        offer: Array,
        inverse_rho: Array,
        prices: Array,
        barrier: Array,
    ) -> tuple[DenseIterate, Array]:
        """One primal-dual interior-point step, and how far it may be from the optimum."""
        values, jacobian, gradient = self._predict(near, now.z, now.dual)
        stiffness, room = now.stiffness(), _PENALTY - now.dual
        flows = near.slopes[self.quantities.rows("rating")]
        bend = np.repeat(np.arange(len(values) - len(flows) // 2, len(values)), 2)
        matrix = near.hessian + jnp.diag(1 / inverse_rho) + (flows.T * now.dual[bend]) @ flows
        matrix += (jacobian.T * stiffness) @ jacobian
        aim = values + barrier / now.dual - barrier / room
        gradient += prices + (now.z - offer) / inverse_rho + (stiffness * aim) @ jacobian
        z = -jnp.linalg.solve(matrix, gradient)
        dual = stiffness * (aim + jacobian @ z)
        slack = (barrier - now.slack * dual) / now.dual - now.slack
        excess = (barrier + now.excess * dual) / room - now.excess
        shares = jnp.stack([slack / now.slack, excess / now.excess, dual / now.dual, -dual / room])
        length = _BOUNDARY / jnp.maximum(-shares.min(initial=0.0), _BOUNDARY)
        step = DenseIterate(z, slack, excess, dual)
        error = jnp.where(length < 1, jnp.inf, jnp.max((flows @ z) ** 2, initial=0.0))
        return jax.tree.map(lambda x, change: x + length * change, now, step), error
