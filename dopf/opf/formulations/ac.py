"""The nonconvex AC equations, as a balance of currents in rectangular coordinates."""

import types

import casadi
import jax
import jax.numpy as jnp
import numpy as np

from dopf.opf.formulations.base import GridState
from dopf.opf.formulations.phasors import Circuit, Phasor, across_elements
from dopf.opf.model import Model
from dopf.opf.program import Expression
from dopf.pytree import Array, Index

_CASADI = types.SimpleNamespace(where=casadi.if_else)


class AC(Circuit):
    """Exact on balanced and multiphase networks, radial or meshed. Needs a `NonlinearProgram`."""

    convex = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        network, program, voltage = self.network, self.program, self.voltage
        self.voltage_sq = _squared(voltage)
        power, claimed = self.split_load()
        mismatch = self.outflow - _current(power, voltage)
        if claimed is not None and (models := network.load_models) is not None:
            incidence = across_elements(models, network.size)
            across = voltage.mapped(incidence)
            level = program.times(1 / models.v_nominal, casadi.sqrt(_squared(across) + 1e-18))
            symbolic = jax.tree.map(lambda leaf: casadi.DM(np.asarray(leaf, float)), models)
            p, q = symbolic.response(level.T, _CASADI)
            drawn = Phasor(program, claimed.real * p.T, claimed.imag * q.T)
            mismatch += _current(drawn, across).mapped(incidence.T)
        mismatch.vanish("balance")
        supply = Phasor(program, self.supply_p, self.supply_q)
        (supply - _power(voltage.take(network.source.node), self.supplied)).vanish("supply")

    def read(self, values: dict[str, Array]) -> GridState:
        voltage = values["voltage_real"] + 1j * values["voltage_imag"]
        return GridState(abs(voltage), jnp.angle(voltage, deg=True), None)

    def bound_magnitude(
        self, name: str, nodes: Index, sign: int, level: Array, slack: Expression
    ) -> None:
        reach = self.program.constant(level) + sign * slack
        self.program.at_most(name, sign * (self.program.take(self.voltage_sq, nodes) - reach**2))

    def terminal_flow(self, terminals: Index) -> list[Expression]:
        branches, flow = self.network.branches, self.terminal_current.take(terminals)
        if branches.rated == "power":
            flow = _power(self.voltage.take(branches.terminal_node[terminals]), flow)
        return [flow.real, flow.imag]

    def bound_angles(self, name: str, branches: Index, sign: int, most: Array) -> None:
        near, far = (ends[branches] for ends in np.split(self.network.branches.terminal_node, 2))
        product = _power(self.voltage.take(near), self.voltage.take(far))
        beyond = sign * casadi.atan2(product.imag, product.real) - self.program.constant(most)
        self.program.at_most(name, beyond - self.angle_slack(name, branches))


def _squared(z: Phasor) -> Expression:
    return z.real**2 + z.imag**2


def _power(v: Phasor, i: Phasor) -> Phasor:
    """``v conj(i)``."""
    return Phasor(v.program, v.real * i.real + v.imag * i.imag, v.imag * i.real - v.real * i.imag)


def _current(power: Phasor, voltage: Phasor) -> Phasor:
    """``conj(power / voltage)``. The floor serves grounded neutrals, which have neither."""
    product, size = _power(voltage, power), _squared(voltage) + 1e-18
    return Phasor(power.program, product.real / size, product.imag / size)
