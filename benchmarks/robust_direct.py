"""The robust dispatch written out as the paper's program (19): every limit with every sample.

The benchmark times it, and the tests compare optima with it.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

import dopf
from dopf.opf.robust import RobustProblem


def written_out(
    problem: RobustProblem,
    ball: dopf.WassersteinBall,
    form: str,
    rho: float = 0.0,
    printed: bool = False,
) -> cp.Problem:
    """In CVXPY, vectorised, and with powers in standard deviations of the errors.

    Rows that only repeat are left out. Unless ``printed``, each limit's coefficients are variables
    of their own, which makes the rows of its samples sparse and the program far cheaper.
    """
    unit = ball.flat.std()
    errors = ball.flat / unit
    (count, size), (quantity, sign, bound) = errors.shape, problem.sides
    free = np.flatnonzero(problem.causal.ravel())
    place = sparse.eye_array(problem.causal.size, format="csc")[:, free]
    policy = cp.reshape(place @ cp.Variable(len(free)), problem.causal.shape, order="C")

    samples = np.hstack([np.ones((count, 1)), errors])
    moments = sparse.kron(problem.curvature, samples.T @ samples / count)
    curvature = cp.psd_wrap(sparse.csc_array(place.T @ moments @ place) * unit**2 / 2)
    cost = cp.quad_form(policy.variables()[0], curvature) + problem.constant
    cost += unit * problem.slope @ policy @ samples.mean(axis=0)

    direct = problem.quantities.direct / np.r_[unit, np.ones(size)]
    values, pinned = problem.quantities.inputs @ policy + direct, problem.pinned
    constraints = [values[pinned, 0] == problem.lower[pinned] / unit, values[pinned, 1:] == 0]
    if not printed:
        expression, values = values, cp.Variable(direct.shape)
        constraints.append(values == expression)
    signed = sparse.csr_array((sign, (np.arange(len(sign)), quantity)), (len(sign), len(direct)))
    a, b = signed @ values[:, 1:], signed @ values[:, :1] - bound[:, None] / unit
    tau, price = cp.Variable((len(sign), 1)), cp.Variable((len(sign), 1))
    s = cp.Variable((len(sign), count))
    first = a @ errors.T + b + (1 - ball.alpha) * tau
    if ball.support is None:
        constraints += [first <= s, a <= price, -a <= price]
    else:
        normals, slack = ball.faces
        gamma, each = cp.Variable((len(sign), slack.size), nonneg=True), sparse.eye_array(count)
        room = sparse.block_diag(list(slack[:, :, None] / unit))
        pull = gamma @ sparse.kron(each, normals) - a @ np.tile(np.eye(size), count)
        constraints += [first + gamma @ room <= s, pull <= price, -pull <= price]
    constraints.append(-ball.alpha * tau <= s)
    risk = (ball.radius / unit * price[:, 0] + cp.sum(s, axis=1) / count) / ball.alpha
    if form == "constraint":
        return cp.Problem(cp.Minimize(cost), [*constraints, risk <= 0])
    charged = risk if form == "penalty" else cp.pos(risk)
    return cp.Problem(cp.Minimize(cost + rho * unit * cp.sum(charged)), constraints)
