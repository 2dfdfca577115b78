"""From convex answers to solutions: the check on the AC flow, the repair, and the status."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from dopf.devices import Conditions, Dispatch, source_cost
from dopf.layers.convex.added import added_excess
from dopf.layers.convex.solution import ConvexSolution
from dopf.layers.convex.statement import ConvexAnswer, Statement
from dopf.layers.repair import Checked
from dopf.opf.checks import feasibility_tolerance
from dopf.opf.program import Inputs
from dopf.opf.samples import choose
from dopf.opf.solution import Status
from dopf.pytree import Array


def conclude(
    statement: Statement,
    repair: Callable[[Dispatch, Conditions, Any], Checked],
    inputs: Inputs,
    answer: ConvexAnswer,
    usable: Array,
) -> ConvexSolution:
    """Arrays are (samples, periods, ...). The duals, whose shapes are their own, are left out."""
    network, devices = statement.model.network, statement.model.devices
    tolerance = feasibility_tolerance()
    usable, solved, residual = (
        jnp.broadcast_to(x[:, None], inputs.conditions.shape)
        for x in (usable, answer.solved, answer.residual)
    )

    def apply(state: Any, now: tuple[Dispatch, Conditions]) -> tuple[Any, Checked]:
        applied = repair(*now, state)
        return devices.transition(applied.dispatch, now[1], state), applied

    wanted = choose(solved, answer.dispatch, inputs.target)
    # A target that is not finite fails, and is not projected.
    wanted = choose(usable, wanted, jax.tree.map(lambda x: jnp.full_like(x, jnp.inf), wanted))
    if inputs.state is None:
        applied = repair(wanted, inputs.conditions, None)
    else:
        applied = _swap(jax.lax.scan(apply, inputs.state, _swap((wanted, inputs.conditions)))[1])
    objective = applied.objective
    if statement.projecting:
        objective = ((applied.dispatch.stacked - inputs.target.stacked) ** 2).sum((-2, -1)) / 2

    holds = applied.feasible
    if statement.added:
        # Without a convex answer, the variables of added constraints have no values to check.
        holds &= solved & (_added_excess(statement, answer, applied) <= tolerance)[:, None]
    # A relaxation's optimum is the true one if the AC flow attains it in every period.
    attained = holds & solved & ~applied.repaired
    if not statement.projecting:
        bound = source_cost(network, answer.source_p, answer.source_q, inputs.conditions)
        actual = source_cost(
            network, applied.flow.source_p, applied.flow.source_q, inputs.conditions
        )
        attained &= actual - bound <= 1e-6 * statement.program.cost_unit
    certifiable = statement.model.grid.relaxation and not statement.grid_costs
    optimal = attained.all(1, keepdims=True) & certifiable
    failed = applied.status == Status.FAILED
    status = jnp.select(
        [failed, ~holds, optimal],
        [Status.FAILED, Status.INFEASIBLE, Status.OPTIMAL],
        Status.FEASIBLE,
    )
    return ConvexSolution(
        dispatch=applied.dispatch,
        objective=jnp.where(failed, 0.0, objective),
        violation=applied.violation,
        status=status.astype(jnp.int32),
        price_p=answer.price_p,
        price_q=answer.price_q,
        solved=solved,
        residual=residual,
        repaired=applied.repaired,
        convex_dispatch=answer.dispatch,
        model_vm=answer.vm,
        relaxation_gap=jnp.where(optimal, 0.0, answer.gap),
        variables=answer.variables,
        duals={},
    )


def _swap(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), tree)


def _added_excess(statement: Statement, answer: ConvexAnswer, applied: Checked) -> Array:
    """How far the added constraints are broken by the dispatch and its AC flow."""
    model, grid, flow = statement.model, statement.model.grid, applied.flow
    actual = [
        (grid.supply_p, flow.source_p / model.unit),
        (grid.supply_q, flow.source_q / model.unit),
        (grid.voltage_sq, flow.vm**2),
        (model.p_per_unit, applied.dispatch.p / model.unit),
        (model.q_per_unit, applied.dispatch.q / model.unit),
    ]
    replaced = {id(expression) for expression, _ in actual}
    kept = (
        x for x in zip(statement.leaves, answer.leaves, strict=True) if id(x[0]) not in replaced
    )
    return added_excess(statement.added, [*actual, *kept])
