"""Kirchhoff's laws in rectangular voltages and currents, which are linear in them."""

import dataclasses

import numpy as np
from scipy import sparse

from dopf.grid import GROUND, CoupledBranches, LoadModels, PiBranches
from dopf.opf.formulations.base import Formulation
from dopf.opf.model import Model
from dopf.opf.program import Expression, Program, selection
from dopf.pytree import Array, Index

#: The admittance, in the solver's units, beyond which a branch is written as an impedance.
_STIFF = 1e3


@dataclasses.dataclass(frozen=True)
class Phasor:
    """A complex expression."""

    program: Program
    real: Expression
    imag: Expression

    @classmethod
    def variable(cls, program: Program, name: str, start: Array) -> "Phasor":
        real = program.variable(f"{name}_real", len(start), start.real)
        return cls(program, real, program.variable(f"{name}_imag", len(start), start.imag))

    def __add__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.program, self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.program, self.real - other.real, self.imag - other.imag)

    def conj(self) -> "Phasor":
        return Phasor(self.program, self.real, -self.imag)

    def mapped(self, matrix: sparse.sparray) -> "Phasor":
        """A constant complex matrix applied to the rows."""
        linear, a, b = self.program.linear, matrix.real, matrix.imag
        real = linear(a, self.real) - linear(b, self.imag)
        return Phasor(self.program, real, linear(a, self.imag) + linear(b, self.real))

    def scaled(self, factors: Array) -> "Phasor":
        return self.mapped(sparse.diags_array(factors + 0j).tocsr())

    def take(self, rows: Index) -> "Phasor":
        return self.mapped(selection(rows, self.real.shape[1]))

    def vanish(self, name: str) -> None:
        self.program.equal(f"{name}_real", self.real)
        self.program.equal(f"{name}_imag", self.imag)


class Circuit(Formulation):
    """The network as a linear circuit. A subclass says what currents its powers inject."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        network, program, source = self.network, self.program, self.network.source
        self.voltage = Phasor.variable(program, "voltage", model.around)
        self.terminal_current, start = self._branch_currents()
        ends = selection(network.branches.terminal_node, network.size).T
        shunt = self.rebase * (network.shunt_g + 1j * network.shunt_b)
        #: The source's current at the voltages ``model.around``.
        self.supplied_around = (ends @ start + shunt * model.around)[source.node]
        self.supplied = Phasor.variable(program, "supplied", self.supplied_around)
        #: The current that leaves each node other than through its loads and generators.
        self.outflow = self.terminal_current.mapped(ends) + self.voltage.scaled(shunt)
        self.outflow -= self.supplied.mapped(selection(source.node, network.size).T)

        turn = np.exp(1j * np.deg2rad(source.va))
        at_source = self.voltage.take(source.node)
        if source.g is None or source.b is None:
            program.equal("reference_angle", at_source.scaled(turn.conj()).imag)
            return
        inside = sparse.csr_array(np.linalg.inv(self.rebase * (source.g + 1j * source.b)))
        ideal = (program.constant(part) for part in (source.vm * turn.real, source.vm * turn.imag))
        (at_source + self.supplied.mapped(inside) - Phasor(program, *ideal)).vanish("source")

    def _branch_currents(self) -> tuple[Phasor, Array]:
        """The current into each terminal, and its value at the voltages ``model.around``."""
        branches, size, around = self.network.branches, self.network.size, self.model.around
        if not isinstance(branches, PiBranches):
            soft, ends, gain, across = _split_admittance(branches, size, self.rebase)
            start = gain * (across @ around)
            series = Phasor.variable(self.program, "series", start)
            (self.voltage.mapped(across) - series.scaled(1 / gain)).vanish("voltage_drop")
            return self.voltage.mapped(soft) + series.mapped(ends), soft @ around + ends @ start
        # With the series current as an unknown, a branch may have no impedance at all.
        tap = branches.ratio * np.exp(1j * np.deg2rad(branches.shift))
        near = sparse.diags_array(1 / tap) @ selection(branches.from_node, size)
        far = selection(branches.to_node, size)
        start = self.rebase * np.asarray(branches.series_admittance()) * ((near - far) @ around)
        series = Phasor.variable(self.program, "series", start)
        impedance = 1 / (self.rebase * np.asarray(branches.series_admittance(), complex))
        (self.voltage.mapped(near - far) - series.scaled(impedance)).vanish("voltage_drop")
        at_near = (branches.g_from + 1j * branches.b_from) / tap.conj()
        at_far = branches.g_to + 1j * branches.b_to
        charging = [sparse.diags_array(at_near) @ near, sparse.diags_array(at_far) @ far]
        shunts = self.rebase * sparse.vstack(charging, format="csr")
        through = [sparse.diags_array(1 / tap.conj()), -sparse.eye_array(len(tap))]
        ends = sparse.vstack(through, format="csr")
        return series.mapped(ends) + self.voltage.mapped(shunts), ends @ start + shunts @ around

    def split_load(self) -> tuple[Phasor, Phasor | None]:
        """The constant power into each node, and the nominal load of each `LoadModels` element."""
        program, models, size = self.program, self.network.load_models, self.network.size
        net = Phasor(program, self.generation_p - self.load_p, self.generation_q - self.load_q)
        if models is None:
            return net, None
        claimed = Phasor(
            program,
            program.times(np.asarray(models.share_p), program.take(self.load_p, models.node)),
            program.times(np.asarray(models.share_q), program.take(self.load_q, models.node)),
        )
        net += claimed.mapped(selection(models.node, size).T)
        if models.ports:
            ports = self.model.devices.wiring.port_matrix(self.network)[size:]
            into = sparse.eye_array(
                len(models.node), models.ports, k=models.ports - len(models.node)
            )
            devices = Phasor(program, self.model.p_per_unit, self.model.q_per_unit)
            claimed -= devices.mapped(sparse.csr_array(into @ ports, dtype=complex))
        return net, claimed


def _split_admittance(
    branches: CoupledBranches, size: int, rebase: float
) -> tuple[sparse.csr_array, sparse.csr_array, Array, sparse.csr_array]:
    """The map from voltages to terminal currents, as ``soft + ends @ diag(gain) @ across``.

    A switch or a regulator has an admittance of a million or more, which no solver can balance
    against rounding in the voltages. Each large singular value of a branch's block therefore gets
    a current of its own, and enters the equations as a small impedance.
    """
    count, values = len(branches.terminal_node), rebase * (branches.g + 1j * branches.b)
    terminal, node = branches.pattern
    owner = branches.terminal_branch[terminal]
    stiff = np.unique(owner[np.abs(values) > _STIFF])
    kept = ~np.isin(owner, stiff)
    soft = [(values[kept], terminal[kept], node[kept])]
    nothing = np.zeros(0, int)
    ends, across = [(nothing, nothing, nothing)], [(nothing, nothing, nothing)]
    gain: list[float] = []
    for branch in stiff:
        own = owner == branch
        (rows, row), (columns, column) = (
            np.unique(x[own], return_inverse=True) for x in (terminal, node)
        )
        block = sparse.coo_array((values[own], (row, column))).toarray()
        left, sizes, right = np.linalg.svd(block, full_matrices=False)
        large = sizes > 1.0
        modes = len(gain) + np.arange(large.sum())
        soft.append(_entries(left[:, ~large] * sizes[~large] @ right[~large], rows, columns))
        ends.append(_entries(left[:, large], rows, modes))
        across.append(_entries(right[large], modes, columns))
        gain += sizes[large].tolist()

    def assemble(parts: list[tuple[Array, Index, Index]], *shape: int) -> sparse.csr_array:
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((entries + 0j, (rows, columns)), shape)

    return (
        assemble(soft, count, size),
        assemble(ends, count, len(gain)),
        np.array(gain),
        assemble(across, len(gain), size),
    )


def _entries(block: Array, rows: Index, columns: Index) -> tuple[Array, Index, Index]:
    return block.ravel(), np.repeat(rows, len(columns)), np.tile(columns, len(rows))


def across_elements(models: LoadModels, size: int) -> sparse.csr_array:
    """The matrix that gives the voltage across each load element."""
    returns = sparse.diags_array((models.return_node != GROUND).astype(float))
    back = returns @ selection(np.maximum(models.return_node, 0), size)
    return sparse.csr_array(selection(models.node, size) - back)
