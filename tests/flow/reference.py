"""The network equations once more, dense and in NumPy, and the same networks in pandapower."""

import jax
import numpy as np

from dopf import Dispatch
from dopf.grid import GROUND, PiBranches


def voltage_of(flow):
    return np.asarray(flow.vm) * np.exp(1j * np.deg2rad(flow.va))


def branch_matrix(network):
    """The bus admittance matrix of the branches alone."""
    branches, matrix = network.branches, np.zeros((network.size,) * 2, complex)
    if not isinstance(branches, PiBranches):
        rows = branches.terminal_node[branches.entry_terminal]
        np.add.at(matrix, (rows, branches.entry_node), branches.g + 1j * branches.b)
        return matrix
    for k, ends in enumerate(zip(branches.from_node, branches.to_node, strict=True)):
        section = np.array([[1, -1], [-1, 1]]) / (branches.r[k] + 1j * branches.x[k])
        section[0, 0] += branches.g_from[k] + 1j * branches.b_from[k]
        section[1, 1] += branches.g_to[k] + 1j * branches.b_to[k]
        turns = np.diag([np.exp(-1j * np.deg2rad(branches.shift[k])) / branches.ratio[k], 1])
        matrix[np.ix_(ends, ends)] += turns.conj() @ section @ turns
    return matrix


def consumption(network, voltage):
    """The MVA that loads and shunts take from each node, for one sample."""
    load, models = network.load_p + 1j * network.load_q, network.load_models
    taken = load + network.base_mva * abs(voltage) ** 2 * (network.shunt_g - 1j * network.shunt_b)
    for k, node in enumerate(() if models is None else models.node):
        back = models.return_node[k]
        across = voltage[node] - (0 if back == GROUND else voltage[back])
        level = abs(across) / models.v_nominal[k]
        p, q = models.share_p[k] * load[node].real, models.share_q[k] * load[node].imag
        drawn = p * np.polyval(models.zip_p[k], level) + 1j * q * np.polyval(models.zip_q[k], level)
        taken[node] += drawn * voltage[node] / across - (p + 1j * q)
        if back != GROUND:
            taken[back] -= drawn * voltage[back] / across
    return taken


def in_pandapower(network):
    """A balanced network without shunts on its branches; tapped branches become transformers."""
    import pandapower as pp

    net, branches, kv = pp.create_empty_network(sn_mva=network.base_mva), network.branches, 10.0
    buses = pp.create_buses(net, network.size, kv)
    pp.create_loads(net, buses, network.load_p, network.load_q)
    base = network.base_mva
    pp.create_shunts(net, buses, q_mvar=-base * network.shunt_b, p_mw=base * network.shunt_g)
    for node, vm, va in zip(network.source.node, network.source.vm, network.source.va, strict=True):
        pp.create_ext_grid(net, node, vm, va)
    units = network.generators
    for k in np.flatnonzero(units.regulating):
        pp.create_gen(net, units.node[k], units.p[k], units.v_set[k])
    for k, ends in enumerate(zip(branches.from_node, branches.to_node, strict=True)):
        r, x = branches.r[k], branches.x[k]
        rated = base, kv * branches.ratio[k], kv, 100 * r, 100 * np.hypot(r, x), 0, 0
        pp.create_transformer_from_parameters(net, *ends, *rated, shift_degree=branches.shift[k])
    return net


def continued_from_no_load(network, added):
    """Voltages on the upper branch at ``added`` MVA (samples, nodes), and where it reaches so far.

    It takes many small steps in the load factor. The network has no shunts, and its slack is first.
    """
    matrix, free = branch_matrix(network), network.size - 1
    power = (added - network.load_p - 1j * network.load_q) / network.base_mva
    voltage, exists = np.ones(added.shape, complex), np.ones(len(added), bool)
    for factor in 1 - np.linspace(1, 0, 31)[1:] ** 2:
        for _ in range(4 if factor < 1 else 10):
            current = voltage @ matrix.T
            mismatch = (voltage * current.conj() - factor * power)[:, 1:, None]
            a, b = (
                np.eye(free) * current.conj()[:, 1:, None],
                voltage[:, 1:, None] * matrix[1:, 1:].conj(),
            )
            jacobian = np.block([[(a + b).real, (b - a).imag], [(a + b).imag, (a - b).real]])
            step = np.linalg.solve(jacobian, -np.hstack([mismatch.real, mismatch.imag]))[..., 0]
            voltage[:, 1:] += step[:, :free] + 1j * step[:, free:]
        exists &= abs(step).max(1) < 1e-4
        voltage[~exists] = 1
    return voltage, exists


def own_dispatch(network, voltage):
    """What the non-slack generators deliver at the voltages of the file's power flow."""
    units, (terminal, node) = network.generators, network.branches.pattern
    current = (network.shunt_g + 1j * network.shunt_b) * voltage
    entries = np.asarray(jax.jit(PiBranches.admittance)(network.branches))
    np.add.at(current, network.branches.terminal_node[terminal], entries * voltage[node])
    needed = network.base_mva * (voltage * current.conj()).imag + network.load_q
    missing = needed - np.bincount(units.node, units.q, network.size)
    sharing = np.maximum(np.bincount(units.node, units.regulating, network.size), 1)
    q = units.q + units.regulating * (missing / sharing)[units.node]
    return Dispatch(units.p[~units.slack], q[~units.slack])
