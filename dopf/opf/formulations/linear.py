"""LinDistFlow and the linear multiphase model: the circuit, with currents linear in the powers.

They are the models ``"lindistflow"`` and ``"linear"`` of `dopf.flow.power_flow`, left sparse.
"""

import abc

import jax.numpy as jnp
import numpy as np

from dopf.flow import FlowModel
from dopf.opf.formulations.base import GridState
from dopf.opf.formulations.phasors import Circuit, Phasor, across_elements
from dopf.opf.model import Model
from dopf.opf.program import Expression
from dopf.pytree import Array, Index


class _Linearised(Circuit):
    """A power ``s`` injects the current ``conj(s / at)``, for constant voltages ``at``."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        network, program = self.network, self.program
        bare = network.replace(generators=network.generators.take(np.zeros(0, int)))
        self.no_load = np.asarray(FlowModel.of(bare, "linear").solver.start, complex)[:, 0]
        self.at = at = self.expansion_point()
        self.direction = np.exp(-1j * np.angle(self.no_load))
        #: The part of each voltage that is in line with its value at no load.
        self.aligned = self.voltage.scaled(self.direction).real
        level = np.abs(self.no_load)
        self.voltage_sq = program.times(2 * level, self.aligned) - program.constant(level**2)

        power, claimed = self.split_load()
        mismatch = self.outflow - power.scaled(_inverse(at)).conj()
        if claimed is not None and (models := network.load_models) is not None:
            incidence = across_elements(models, network.size)
            across = incidence @ at
            p, q = self.load_response(np.abs(across) / models.v_nominal)
            drawn = Phasor(program, program.times(p, claimed.real), program.times(q, claimed.imag))
            mismatch += drawn.scaled(_inverse(across)).conj().mapped(incidence.T)
        mismatch.vanish("balance")
        supply = Phasor(program, self.supply_p, self.supply_q)
        (supply - self.supplied.conj().scaled(at[network.source.node])).vanish("supply")

    @abc.abstractmethod
    def expansion_point(self) -> Array:
        """The complex voltages at which powers turn into currents."""

    @abc.abstractmethod
    def load_response(self, level: Array) -> tuple[Array, Array]:
        """What each load element draws, as multiples of its nominal active and reactive power."""

    def terminal_flow(self, terminals: Index) -> list[Expression]:
        branches, flow = self.network.branches, self.terminal_current.take(terminals)
        if branches.rated == "power":
            flow = flow.scaled(np.abs(self.at[branches.terminal_node[terminals]]))
        return [flow.real, flow.imag]

    def bound_angles(self, name: str, branches: Index, sign: int, most: Array) -> None:
        program, turn = self.program, self.voltage.scaled(_inverse(self.no_load)).imag
        near, far = (ends[branches] for ends in np.split(self.network.branches.terminal_node, 2))
        rest = sign * np.angle(self.no_load[near] / self.no_load[far]) - most
        beyond = sign * (program.take(turn, near) - program.take(turn, far))
        program.at_most(name, beyond + program.constant(rest) - self.angle_slack(name, branches))


class LinDistFlow(_Linearised):
    """Lossless, with the squared voltage expanded around no load."""

    def expansion_point(self) -> Array:
        return self.no_load

    def load_response(self, level: Array) -> tuple[Array, Array]:
        return np.ones_like(level), np.ones_like(level)

    def read(self, values: dict[str, Array]) -> GridState:
        voltage, level = values["voltage_real"] + 1j * values["voltage_imag"], np.abs(self.no_load)
        voltage_sq = 2 * level * (voltage * self.direction).real - level**2
        angle = np.angle(self.no_load) + (voltage * _inverse(self.no_load)).imag
        return GridState(jnp.sqrt(jnp.maximum(voltage_sq, 1e-12)), jnp.rad2deg(angle), None)


class LinearMultiphase(_Linearised):
    """One step of the Z-bus iteration from ``model.around``, with the magnitude linearised."""

    def expansion_point(self) -> Array:
        return self.model.around

    def load_response(self, level: Array) -> tuple[Array, Array]:
        assert self.network.load_models is not None
        p, q = self.network.load_models.response(level[:, None])
        return np.asarray(p)[:, 0], np.asarray(q)[:, 0]

    def fix_magnitude(self, name: str, nodes: Index, level: Array) -> None:
        program = self.program
        program.equal(name, program.take(self.aligned, nodes) - program.constant(level))

    def bound_magnitude(
        self, name: str, nodes: Index, sign: int, level: Array, slack: Expression
    ) -> None:
        beyond = self.program.take(self.aligned, nodes) - self.program.constant(level)
        self.program.at_most(name, sign * beyond - slack)

    def read(self, values: dict[str, Array]) -> GridState:
        voltage = values["voltage_real"] + 1j * values["voltage_imag"]
        return GridState((voltage * self.direction).real, jnp.angle(voltage, deg=True), None)


def _inverse(voltage: Array) -> Array:
    """``1 / voltage``, and zero at a neutral, which has next to no voltage and no load."""
    live = np.abs(voltage) > 1e-2
    return np.where(live, 1 / np.where(live, voltage, 1.0), 0.0)
