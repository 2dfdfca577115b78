"""A CVXPY problem as a JAX function, with a verdict on every answer.

cvxpylayers compiles the problem to a cone program and sets up Moreau for it. Its own call hides
that form and returns whatever Moreau left behind, so the solver is called here, and the optimality
conditions are checked on the whole answer. The derivatives come from those conditions too:
Moreau's own are percents off on a feeder, whose conditions are nearly singular.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer
from scipy import sparse

from dopf.errors import InputError
from dopf.flow.implicit import implicit_tangent
from dopf.layers.convex.optimality import Data, Optimality, sparse_product
from dopf.pytree import Array, Index

#: The relative residual up to which an answer counts as solved.
_ACCEPTED = 1e-6
#: The one up to which it is worth polishing.
_CLOSE = 1e-4


class ConeAnswer(NamedTuple):
    """One sample's primal and dual point, which are zero unless it is ``solved``."""

    x: Array
    z: Array
    solved: Array
    residual: Array


class ConeSolver:
    """Solves one sample. Map it with ``jax.vmap``, to any depth: Moreau then gets one batch."""

    def __init__(self, problem: cp.Problem, tolerance: float) -> None:
        self.parameters: list[cp.Parameter] = problem.parameters()
        linear = [c for c in problem.constraints if is_linear(c)]
        wanted = [*problem.variables(), *(c.dual_variables[0] for c in linear)]
        precision = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        settings = {"direct_solve_method": "qdldl", **precision}
        # For a small QP Moreau would pick an active-set method, whose answer is not interior.
        options = {"solver": "ipm", "device": "cpu", "max_iter": 80, "ipm_settings": settings}
        layer = CvxpyLayer(problem, self.parameters, wanted, solver="MOREAU", solver_args=options)
        context: Any = layer.ctx
        self._layout = dict(zip((x.id for x in wanted), context.var_recover, strict=True))
        self._order = np.argsort(context.user_order_to_col_order)
        form = context.solver_ctx
        if form.dims.exp or form.dims.psd or form.dims.p3d:
            raise InputError("the convex layer takes linear, quadratic and second-order cone terms")
        rows, columns = form.A_shape
        entries, quadratic = context.reduced_A.reduced_mat, context.reduced_P.reduced_mat
        place = sparse.eye_array(rows, format="csc")[:, form.b_idx]
        self._maps = Data(
            P=entries[:0] if quadratic is None else quadratic,
            A=-entries[: form.nnz_A],
            q=context.q.tocsr()[:columns],
            b=place @ entries[form.nnz_A :],
        )
        patterns = (
            (_rows(form.P_row_offsets), form.P_col_indices),
            (_rows(form.A_row_offsets), form.A_col_indices),
        )
        cone = form.dims.zero, form.dims.nonneg, form.dims.soc
        self._optimality = Optimality(columns, *patterns, *cone)
        self._moreau = form.get_jax_solver()._impl.solve
        self._solve = jax.custom_jvp(lambda data: self._forward(data)[0])
        self._solve.defjvp(self._differentiate, symbolic_zeros=True)

    def __call__(self, values: Sequence[Array]) -> ConeAnswer:
        """Solve at finite values of ``parameters``."""
        return self._solve(self._data(values))

    def value(self, answer: ConeAnswer, variable: cp.Variable) -> Array:
        """The value of a variable, or of a linear constraint's dual variable."""
        if variable.id not in self._layout:
            return jnp.zeros(variable.shape)
        at = self._layout[variable.id]
        flat = answer.x[at.primal] if at.source == "primal" else answer.z[at.dual]
        return flat.reshape(variable.shape, order="F")

    def sensitivity(self, values: Sequence[Array], answer: ConeAnswer) -> list[Array]:
        """The optimal value's derivative in each parameter, from the multipliers."""

        def lagrangian(values: Sequence[Array]) -> Array:
            return self._optimality.lagrangian(self._data(values), answer.x, answer.z)

        return jax.grad(lagrangian)(list(values))

    def _data(self, values: Sequence[Array]) -> Data:
        flat = [jnp.ravel(values[k], order="F") for k in self._order]
        stacked = jnp.concatenate([*flat, jnp.ones(1)])
        return Data(*(_affine(matrix, stacked) for matrix in self._maps))

    def _forward(self, data: Data) -> tuple[ConeAnswer, Array]:
        """The answer, and the solver's own slack."""
        found = _one_batch(lambda data: tuple(self._moreau(*data)[0][:3]))
        data = jax.lax.stop_gradient(data)
        x, z, s = found(data)
        close = self._optimality.error(data, x, z) <= _CLOSE
        x, z, s = self._optimality.polish(data, x, z, s, close)
        residual = self._optimality.error(data, x, z)
        solved = residual <= _ACCEPTED
        x, z, s = (jnp.where(solved, part, 0.0) for part in (x, z, s))
        return ConeAnswer(x, z, solved, residual), s

    def _differentiate(self, primals: tuple[Data], tangents: tuple[Data]) -> tuple[Any, Any]:
        (data,), optimality = primals, self._optimality
        answer, s = self._forward(data)
        solve = functools.partial(optimality.solve, data, answer.z, s, answer.solved)
        point = jnp.concatenate([answer.x, answer.z])
        change = implicit_tangent(optimality.residual, point, data, tangents[0], solve)
        still = jax.custom_derivatives.zero_from_primal(answer, symbolic_zeros=True)
        return answer, still._replace(x=change[: len(answer.x)], z=change[len(answer.x) :])


def is_linear(constraint: cp.Constraint) -> bool:
    """Whether a constraint is written with ``==``, ``<=`` or ``>=``, and so has one multiplier."""
    return isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality)


def _one_batch(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make all enclosing ``vmap``s reach ``function`` as one: Moreau knows a single batch axis."""

    @jax.custom_batching.custom_vmap
    def batched(*arguments: Any) -> Any:
        return jax.vmap(function)(*arguments)

    @batched.def_vmap
    def merged(size: int, mapped: list[Any], *arguments: Any) -> tuple[Any, Any]:
        def merge(leaf: Array, has_axis: bool) -> Array:
            leaf = leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(math.prod(leaf.shape[:2]), *leaf.shape[2:])

        results = batched(*jax.tree.map(merge, list(arguments), mapped))
        split = jax.tree.map(lambda x: x.reshape(size, len(x) // size, *x.shape[1:]), results)
        return split, jax.tree.map(lambda _: True, split)

    def single(*arguments: Any) -> Any:
        return jax.tree.map(lambda x: x[0], batched(*jax.tree.map(lambda x: x[None], arguments)))

    return single


def _rows(offsets: Index) -> Index:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _affine(matrix: sparse.sparray, stacked: Array) -> Array:
    """``matrix @ stacked``, where the last entry of ``stacked`` is 1 and most of the matrix is."""
    matrix = sparse.csc_array(matrix)
    varying, constant = matrix[:, :-1].tocoo(), matrix[:, [-1]].toarray()[:, 0]
    if not varying.nnz:
        return jnp.asarray(constant)
    return constant + sparse_product(varying.coords, varying.data, stacked, len(constant))
