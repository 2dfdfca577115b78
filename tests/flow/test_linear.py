"""The linear models against their textbook matrices, and against the AC flow."""

import numpy as np
import pytest

from dopf import power_flow
from dopf.flow import ptdf
from tests import networks
from tests.flow.reference import branch_matrix, in_pandapower, voltage_of


def test_lindistflow_is_the_shared_path_model():
    network = networks.radial()
    (p, q), lines = networks.injections(network), network.branches
    path = np.zeros((network.size, len(lines.r)))
    for k, (upper, lower) in enumerate(zip(lines.from_node, lines.to_node, strict=True)):
        path[lower] = path[upper] + np.eye(len(lines.r))[k]
    resistance, reactance = (2 * (path * z) @ path.T / network.base_mva for z in (lines.r, lines.x))
    vm_sq = (p - network.load_p) @ resistance + (q - network.load_q) @ reactance
    p[3] = -100 * network.load_p
    flow = power_flow(network, p, q, method="lindistflow")
    assert flow.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(flow.vm[:3] ** 2, network.source.vm**2 + vm_sq[:3], rtol=1e-12)
    np.testing.assert_allclose(flow.source_p[:3, 0], (network.load_p - p[:3]).sum(1))
    assert not flow.losses.any()


def test_the_multiphase_model_is_the_fixed_point_linearisation():
    network = networks.three_phase(load_models=False)
    p, q = networks.injections(network)
    around, matrix = voltage_of(power_flow(network, fallback=False)), branch_matrix(network)
    impedance = np.linalg.inv(matrix[3:, 3:])
    no_load = -impedance @ matrix[3:, :3] @ around[:3]
    power = (p - network.load_p + 1j * (q - network.load_q)) / network.base_mva
    change = (power / around).conj()[:, 3:] @ impedance.T
    flow = power_flow(network, p, q, method="linear", fallback=False)
    np.testing.assert_allclose(flow.vm[:, 3:], abs(no_load) * (1 + (change / no_load).real))
    np.testing.assert_allclose(flow.va[:, 3:], np.angle(no_load + change, deg=True))
    sent = around[:3] * (matrix[:3, :3] @ around[:3] + (no_load + change) @ matrix[3:, :3]).conj()
    supplied = network.base_mva * (sent - power[:, :3])
    np.testing.assert_allclose(flow.source_p + 1j * flow.source_q, supplied, atol=1e-7)


def test_lindistflow_errs_to_second_order_with_transformers_and_shunts():
    network = networks.meshed(slacks=2, transformers=True)
    scale = np.array([0.0, 0.25, 0.5, 1.0])[:, None]
    powers = (1 - scale) * network.load_p, (1 - scale) * network.load_q
    ac, linear = (
        power_flow(network, *powers, method=m, fallback=False) for m in ("auto", "lindistflow")
    )
    error = abs(ac.vm - linear.vm).max(1)
    assert error[0] < 1e-12 and error[3] < 2e-3
    np.testing.assert_allclose(error[2:] / error[1:3], 4, rtol=0.1)


def test_dc_matches_pandapower_and_its_ptdf():
    pp = pytest.importorskip("pandapower")
    network = networks.meshed(pv=2, transformers=True)
    net, (p, _) = in_pandapower(network), networks.injections(network)
    pp.rundcpp(net, calculate_voltage_angles=True)
    p[0] = 0
    flow = power_flow(network, p, method="dc")
    np.testing.assert_allclose(flow.va[0], net.res_bus.va_degree, atol=1e-9)
    np.testing.assert_allclose(flow.source_p[0], net.res_ext_grid.p_mw)
    before = net.res_trafo.p_hv_mw.to_numpy().copy()
    net.load.p_mw -= p[1]
    pp.rundcpp(net, calculate_voltage_angles=True)
    np.testing.assert_allclose(ptdf(network) @ p[1], net.res_trafo.p_hv_mw - before, atol=1e-9)
