"""The optimal power flow that a network's own file states, as MATPOWER understands it."""

import functools
import os
from typing import Any

import jax
import numpy as np

from dopf.devices import Dispatch, Inverters, source_cost, take_over_generators
from dopf.devices.arrays import as_array
from dopf.errors import InputError, listing
from dopf.flow import FlowModel
from dopf.grid import Cost, Limits, Network
from dopf.io.networks import read_network
from dopf.opf import problems
from dopf.opf.checks import host_flow, violation_of
from dopf.opf.formulations.ac import AC
from dopf.opf.formulations.convex import CONVEX
from dopf.opf.model import Model, nominal_inputs, operating_point
from dopf.opf.nonlinear import NonlinearProgram
from dopf.opf.program import Answer, Elastic
from dopf.opf.result import OPFResult, UnmetLimit
from dopf.opf.solution import Status
from dopf.pytree import Array

MODELS = ("ac", *CONVEX)
_TOLERANCE = 1e-6


def solve_opf(network: Network | str | os.PathLike[str], model: str = "ac") -> OPFResult:
    """Dispatch all of a network's generators at least cost, within all of its limits.

    Voltage magnitudes are free between their limits. A problem without a solution is no error:
    the result's ``status`` and ``message`` say what went wrong. If the status is ``"optimal"``, it
    has the ``objective``, ``p`` and ``q`` per generator, and ``vm``, ``va``, ``price_p`` and
    ``price_q`` per node.

    Args:
        network: The grid, with its generators, costs and limits, or what `read_network` takes.
            It has one load per node; `IpoptSolver` and `ACLayer` solve batches.
        model: ``"ac"`` (Ipopt, a local optimum), its relaxation ``"socp"``, or one of the
            approximations ``"lindistflow"``, ``"linear"`` and ``"dc"``.
    """
    if model not in MODELS:
        raise InputError(f"unknown OPF model '{model}'; use one of {listing(MODELS)}")
    if isinstance(network, str | os.PathLike):
        network = read_network(network)
    if not isinstance(network, Network):
        raise InputError(f"network must be a Network, not {type(network).__name__}")
    with jax.enable_x64(True):
        return _Case(jax.tree.map(np.asarray, _one_snapshot(network)), model).solve()


def _one_snapshot(network: Network) -> Network:
    """With one number per node in each of the fields that users replace."""
    fields = {}
    for name in ("load_p", "load_q", "shunt_g", "shunt_b", "v_min", "v_max"):
        values = np.asarray(as_array(name, getattr(network, name)))
        if values.ndim == 0 and name in ("v_min", "v_max"):
            values = np.full(network.size, values)
        if values.shape[-1:] != (network.size,) or values.size != network.size:
            batched = (
                ". Call it for each row, or give a batch of Conditions to IpoptSolver or ACLayer"
            )
            raise InputError(
                f"{name} has shape {values.shape}, but solve_opf takes one value for each of the "
                f"{network.size} nodes of {network.name}{batched if values.ndim > 1 else ''}"
            )
        fields[name] = values = values.ravel()
        if (
            wrong := np.isnan(values) if name in ("v_min", "v_max") else ~np.isfinite(values)
        ).any():
            raise InputError(f"{name} is not a number at bus {network.node_names[wrong.argmax()]}")
    return network.replace(**fields)


class _Case:
    def __init__(self, network: Network, model: str) -> None:
        self.network, self.model = network, model
        units = network.generators
        if model == "dc":
            box = units.limits.p_min, units.limits.p_max, 0 * units.q, 0 * units.q
            units = units.replace(limits=Limits(*box), cost_q=Cost.quadratic(0 * units.q))
        self.bare, self.devices = take_over_generators(network.replace(generators=units))
        curves = units.cost_p, units.cost_q
        self.priced = any(cost.polynomial[:, 1:].any() or cost.slopes.any() for cost in curves)
        notes = () if self.priced else (_UNPRICED,)
        self.result = functools.partial(OPFResult, network, model, notes=notes)

    @functools.cached_property
    def around(self) -> Array:
        return operating_point(FlowModel.of(self.network))

    def run(self, elastic: Elastic, start: dict[str, Array] | None = None) -> tuple[Model, Answer]:
        nominal = nominal_inputs(self.bare, self.devices)
        program: Any
        if self.model == "ac":
            program = NonlinearProgram(nominal, elastic)
        else:
            # Importing CVXPY takes longer than most AC solves.
            from dopf.opf.instance import ConicInstance

            program = ConicInstance(nominal, elastic)
        parts = problems.CASE if self.priced else problems.UNPRICED_CASE
        around = None if self.model in ("socp", "dc") else self.around
        stated = Model(self.bare, self.devices, program, CONVEX.get(self.model, AC), parts, around)
        return stated, program.solve_nominal(start)

    def solve(self) -> OPFResult:
        if crossed := _crossed_limits(self.devices):
            return self.infeasible(crossed)
        stated, first = self.run(None)
        if first.status == Status.OPTIMAL:
            return self.report(stated, first)
        if first.status == Status.UNBOUNDED:
            return self.result("unbounded", f"The cost of {self.network.name} has no lower bound.")
        relaxed, closest = self.run("total")
        if closest.status == Status.INFEASIBLE:
            return self.infeasible(())
        if closest.status == Status.OPTIMAL:
            if unmet := _unmet(relaxed, closest):
                return self.infeasible(unmet)
            stated, first = self.run(None, closest.values)
            if first.status == Status.OPTIMAL:
                return self.report(stated, first)
        met = closest.status == Status.OPTIMAL
        known = "The limits can be met" if met else "It may have a solution"
        return self.not_converged(f"the solver stopped with '{first.detail}'. {known}")

    def not_converged(self, cause: str) -> OPFResult:
        name = f"The {self.model} OPF of {self.network.name}"
        return self.result("not_converged", f"{name} did not converge: {cause}.")

    def infeasible(self, unmet: tuple[UnmetLimit, ...]) -> OPFResult:
        named = [f"{limit} (by {excess:.3g} {unit})" for limit, excess, unit in unmet]
        cause = (
            f"at best it breaks {listing(named, most=4)}"
            if unmet
            else "no power flow exists within the generators' limits, at any voltage or loading"
        )
        message = f"The {self.model} OPF of {self.network.name} is infeasible: {cause}."
        return self.result("infeasible", message, unmet=unmet)

    def report(self, stated: Model, answer: Answer) -> OPFResult:
        network, units = self.network, self.network.generators
        values = {name: value[0] for name, value in answer.values.items()}
        dispatch, source = stated.dispatch(values), stated.source_power(values)
        vm, va, gap = jax.device_get(jax.jit(stated.grid.read)(values))
        place = np.argmax(units.node[:, None] == network.source.node, axis=1)
        p, q = (np.array(power[place]) for power in source)
        p[~units.slack], q[~units.slack] = dispatch.p, dispatch.q
        if self.priced:
            objective = _cost(self.bare, self.devices, dispatch, *source)
        else:
            objective = dispatch.p.sum() + source[0].sum()
        dc = self.model == "dc"
        violation = _ac_violation(network, p, None if dc else q, None if dc else vm, va)
        holds = violation is not None and violation <= _TOLERANCE
        if self.model == "ac" and not holds:
            return self.not_converged("Ipopt's answer does not hold on the AC power flow")
        message = f"The {self.model} OPF of {network.name} has the optimum {objective:.8g}."
        if violation is None:
            message += " Its set-points have no AC power flow."
        elif not holds:
            message += f" On the AC flow its set-points exceed a limit by {violation:.3g}."
        return self.result(
            "optimal",
            message,
            objective=float(objective),
            p=p,
            q=None if dc else q,
            vm=vm,
            va=va,
            price_p=answer.sensitivity["load_p"][0],
            price_q=None if dc else answer.sensitivity["load_q"][0],
            relaxation_gap=None if gap is None else float(gap),
            ac_violation=violation,
        )


_UNPRICED = "No generator has a cost, so the objective is the total generation in MW."


@jax.jit
def _cost(network: Network, devices: Inverters, dispatch: Dispatch, *source: Array) -> Array:
    own = devices.cost_p(dispatch.p).sum() + devices.cost_q(dispatch.q).sum()
    return own + source_cost(network, *source)


def _crossed_limits(devices: Inverters) -> tuple[UnmetLimit, ...]:
    box = devices.rating
    overlaps = ("active", "MW", box.p_min - box.p_max), ("reactive", "Mvar", box.q_min - box.q_max)
    return tuple(
        UnmetLimit(f"the least {kind} power of {name}, above its greatest", float(excess), unit)
        for kind, unit, overlap in overlaps
        for name, excess in zip(devices.names, overlap, strict=True)
        if excess > 0
    )


def _unmet(relaxed: Model, closest: Answer) -> tuple[UnmetLimit, ...]:
    """The limits exceeded in an elastic solve: each kind's worst, then each one's second, ..."""
    ranked = []
    for name, slack in relaxed.program.slacks.items():
        excess = closest.values[name][0]
        for rank, row in enumerate(np.argsort(-excess)[: np.sum(excess > _TOLERANCE)]):
            unmet = UnmetLimit(slack.labels[row], float(slack.scale * excess[row]), slack.unit)
            ranked.append((rank, -excess[row], unmet))
    return tuple(unmet for *_, unmet in sorted(ranked))


def _ac_violation(network: Network, p: Array, q: Array, vm: Array, va: Array) -> float | None:
    """The worst excess of the flow with these set-points; those that are None stay the file's."""
    units, source = network.generators.replace(p=p), network.source
    if vm is not None:
        units = units.replace(q=q, v_set=vm[units.node])
        source = source.replace(vm=vm[source.node]) if source.stiff else source
    network = network.replace(generators=units, source=source)
    if vm is not None and va is not None:
        network = network.replace(start_vm=vm, start_va=va)
    flow = host_flow(FlowModel.of(network))
    return max(float(jax.jit(violation_of)(network, flow)), 0.0) if flow.converged else None
