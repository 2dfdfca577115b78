"""The robust dispatch as a differentiable function of its samples, its radius and its forecast."""

import dataclasses
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from dopf.devices import Conditions
from dopf.errors import InputError
from dopf.extremes import largest
from dopf.layers.convex.cone import ConeSolver
from dopf.opf.robust import ReservePolicy, RobustOPF
from dopf.opf.robust.problem import priced
from dopf.opf.solution import Status
from dopf.pytree import Array
from dopf.uncertainty.ambiguity import WassersteinBall, cvar


class RobustLayer:
    """A `RobustOPF` as a differentiable function of its radius, its forecast and its samples.

    A call solves one case, under ``jit`` and ``grad``. Map it over a batch with ``jax.vmap``. It
    holds every limit with every sample, so it suits problems with some dozens of limits.

    Args:
        opf: The problem.
        conditions: Those of one period, or a row for each. They are constants of the layer.
        ball: Gives the number of samples, ``alpha``, the support, and the defaults of a call.
        state: The devices', ahead of the first period.
    """

    def __init__(
        self, opf: RobustOPF, conditions: Conditions, ball: WassersteinBall, state: Any = None
    ) -> None:
        if not isinstance(ball, WassersteinBall):
            raise InputError(f"the layer needs a Wasserstein ball, not {type(ball).__name__}")
        self.opf, self.ball, self.problem = opf, ball, opf.problem(conditions, state).facing(ball)
        if not len(self.problem.sides.quantity) or (opf.form != "constraint" and not opf.rho):
            raise InputError("the layer needs a limit whose risk is constrained or has a price")
        self.forecast, wind = np.zeros(ball.samples.shape[1:]), opf.wind(conditions)
        self.forecast[:, : wind.shape[-1]] = wind
        self._faces = None
        if ball.support is not None and len(ball.support.offsets):
            self._faces = ball.support.over(self.problem.periods)
        self._unit, self._money = self.problem.units(ball.flat)
        self._solver = ConeSolver(self._statement(), tolerance=1e-10)

    def __call__(
        self,
        *,
        radius: Array | None = None,
        forecast: Array | None = None,
        samples: Array | None = None,
    ) -> ReservePolicy:
        """The optimal policy. Its errors, like the ``samples``, are counted from the ``forecast``.

        ``forecast`` is (periods, sources): MW for a wind farm, and for any other source the
        standard deviations from the conditions. An infeasible case, or a traced input that would
        be refused, gives a policy of zero that is not ``solved`` and has no gradient.
        """
        if not jax.config.read("jax_enable_x64"):
            raise InputError('the layer needs jax.config.update("jax_enable_x64", True)')
        ball, problem, unit = self.ball, self.problem, self._unit
        radius, forecast, samples, usable = self._checked(radius, forecast, samples)
        errors, shift = samples.reshape(len(samples), -1), (forecast - self.forecast).ravel()
        # A forecast that is higher by some MW is the same as errors that are.
        columns = jnp.hstack([jnp.ones((len(errors), 1)), (errors + shift) / unit])
        moments = columns.T @ columns / len(columns) + 1e-12 * np.eye(columns.shape[1])
        given = {"samples": columns, "root": jnp.linalg.cholesky(moments), "radius": radius / unit}
        if self._faces is not None:
            given["slack"] = (self._faces[1] - errors @ self._faces[0].T) / unit
        # With constant samples XLA would take a minute to work out their part for a whole batch.
        given = jax.lax.optimization_barrier(given)
        answer = self._solver([given[p.name()] for p in self._solver.parameters])
        solved = answer.solved & usable

        free = jnp.where(solved, self._solver.value(answer, self._free), 0.0)
        policy = jnp.zeros(problem.causal.shape).at[np.nonzero(problem.causal)].set(free)
        policy *= np.r_[unit, np.ones(len(shift))]
        moved = samples + shift.reshape(samples.shape[1:])
        found = problem.reserves(policy, moved, lambda matrix: jnp.asarray(matrix.toarray()))
        change = jnp.eye(1 + len(shift)).at[1:, 0].set(shift)
        found = found.replace(
            setpoints=found.setpoints @ change,
            limits=found.limits @ change,
            quadratic=change.T @ found.quadratic @ change,
            status=jnp.select([solved, usable], [Status.OPTIMAL, Status.INFEASIBLE], Status.FAILED),
        )
        risk = cvar(found.excess(samples), ball.alpha, axis=0)
        risk += radius / ball.alpha * largest(jnp.abs(found.limits[:, 1:]))
        if self._faces is not None:  # exact where the risk has a price, and else an upper bound
            scale = unit * problem.reach[problem.sides.quantity]
            risk = jnp.minimum(risk, scale * self._solver.value(answer, self._risk))
        found = priced(found, risk, self.opf.form, self.opf.rho)
        return jax.tree.map(lambda x: jnp.where(solved, x, jax.lax.stop_gradient(x)), found)

    def _checked(self, *given: Array | None) -> tuple[Array, ...]:
        """With the defaults, which also stand in for unusable values; and whether they do not."""
        usual: list[Array] = [np.float64(self.ball.radius), self.forecast, self.ball.samples]
        values: list[Array] = [
            x if y is None else jnp.asarray(y, float) for x, y in zip(usual, given, strict=True)
        ]
        for name, value, like in zip(("radius", "forecast", "samples"), values, usual, strict=True):
            if value.shape != like.shape:
                raise InputError(
                    f"{name} has shape {value.shape}, not {like.shape}; use jax.vmap for a batch"
                )
        radius, _, samples = values
        if not any(isinstance(value, jax.core.Tracer) for value in (radius, samples)):
            dataclasses.replace(self.ball, samples=samples, radius=float(radius))
        usable = (radius >= 0) & jnp.isfinite(sum(value.sum() for value in values))
        if self.ball.support is not None:
            usable &= ~self.ball.support.outside(samples).any()
        return (*(jnp.where(usable, *pair) for pair in zip(values, usual, strict=True)), usable)

    def _statement(self) -> cp.Problem:
        """Powers are in a typical error, and each quantity is in its change by such a power."""
        problem, ball, unit = self.problem, self.ball, self._unit
        (count, size), (quantity, sign, bound) = ball.flat.shape, problem.sides
        samples = cp.Parameter((count, 1 + size), "samples")
        root, radius = cp.Parameter((1 + size,) * 2, "root"), cp.Parameter((), "radius")
        self._free = cp.Variable(int(problem.causal.sum()))
        place = sparse.eye_array(problem.causal.size, format="csc")[:, problem.causal.ravel()]
        policy = cp.reshape(place @ self._free, problem.causal.shape, order="C")

        powers, axes = np.linalg.eigh(problem.curvature.toarray())
        factor = (axes * np.sqrt(np.maximum(powers, 0) / 2)).T[powers > 1e-12 * powers.max()]
        cost = unit * problem.slope @ policy @ root[:, 0]
        if len(factor):
            cost += unit**2 * cp.sum_squares(sparse.csr_array(factor) @ policy @ root)

        inputs = sparse.diags_array(1 / problem.reach) @ problem.quantities.inputs
        direct = problem.quantities.direct / np.outer(problem.reach, np.r_[unit, np.ones(size)])
        scale, first, pinned = unit * problem.reach, np.arange(1 + size) == 0, problem.pinned
        held = inputs[pinned] @ policy + direct[pinned]
        held -= np.outer((problem.lower / scale)[pinned], first)
        known = np.nonzero(problem.known[pinned])
        excess = cp.Variable((len(sign), 1 + size))
        offsets = sign[:, None] * direct[quantity] - np.outer(bound / scale[quantity], first)
        signed = sparse.diags_array(sign) @ inputs[quantity]
        constraints = [held[known] == 0, excess == signed @ policy + offsets]

        level, price = cp.Variable((len(sign), 1)), cp.Variable((len(sign), 1))
        above, slopes = cp.Variable((len(sign), count)), excess[:, 1:]
        worst = excess @ samples.T
        if self._faces is not None:
            normals = self._faces[0]
            slack = cp.Parameter((count, len(normals)), "slack")
            if ball.at(1.0).closed_form:  # one gamma serves all the samples
                gammas = [cp.Variable((len(sign), len(normals)))]
                worst += gammas[0] @ slack.T
            else:
                gammas = [cp.Variable((len(sign), len(normals))) for _ in range(count)]
                worst += cp.vstack([gamma @ slack[k] for k, gamma in enumerate(gammas)]).T
            constraints += [gamma >= 0 for gamma in gammas]
            slopes = cp.hstack([slopes - gamma @ normals for gamma in gammas])
        self._risk = risk = cp.Variable(len(sign))
        tail = (cp.sum(above, axis=1) / count + radius * price[:, 0]) / ball.alpha
        constraints += [slopes <= price, -slopes <= price, above >= 0, above >= worst - level]
        constraints.append(risk == level[:, 0] + tail)
        if self.opf.form == "constraint":
            constraints.append(risk <= 0)
        else:
            charged = risk if self.opf.form == "penalty" else cp.pos(risk)
            cost += self.opf.rho * scale[quantity] @ charged
        return cp.Problem(cp.Minimize(cost / self._money), constraints)
