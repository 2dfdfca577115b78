"""The pieces under the flow, including those that only other devices use."""

import jax
import numpy as np
import pytest

from dopf import power_flow
from dopf.flow import loops, voltage_excess, worst_excess
from dopf.flow.angle import angle
from dopf.flow.impedance import DenseImpedance, SerialImpedance, SparseImpedance
from tests import networks
from tests.flow.reference import branch_matrix, voltage_of


def test_angle_is_exact_to_rounding():
    turn = np.linspace(-np.pi, np.pi, 4001)[1:]
    z = np.append(
        np.exp(1j * turn) * np.geomspace(1e-9, 1e3, 4000), [0, 1, -1, 1j, -1j, 1e-200j + 1]
    )
    np.testing.assert_allclose(jax.jit(angle)(z), np.angle(z), rtol=1e-15, atol=0)


@pytest.mark.parametrize("form", [SerialImpedance, DenseImpedance, SparseImpedance])
def test_every_form_of_the_impedance_inverts_the_admittance(form):
    network = networks.meshed(size=30, loops=12, transformers=True)
    network = network.replace(shunt_g=np.zeros(30), shunt_b=np.zeros(30))

    @jax.jit
    def both(network):
        impedance = form.of(network)
        return [impedance(np.eye(30, dtype=complex), flag) for flag in (False, True)]

    expected = np.pad(np.linalg.inv(branch_matrix(network)[1:, 1:]), (1, 0))
    np.testing.assert_allclose(both(network), [expected, expected.T], atol=1e-12)


def test_the_path_of_other_devices(monkeypatch):
    network = networks.radial(slacks=2, transformers=True)
    p, q = networks.injections(network)
    p[0, 4] = np.nan
    expected = power_flow(network, p, q, fallback=False)
    monkeypatch.setattr(loops, "on_cpu", lambda: False)
    flow = power_flow(network.replace(name="not compiled yet"), p, q, fallback=False)
    assert flow.converged.tolist() == [False, True, True, True]
    np.testing.assert_allclose(voltage_of(flow), voltage_of(expected), atol=1e-8)


def test_excess_over_voltage_limits_and_ratings():
    network = networks.radial(slacks=2, transformers=True)
    flow = power_flow(network, *networks.injections(network), fallback=False)
    np.testing.assert_allclose(
        voltage_excess(network, np.tile([0.85, 1, 1.2], 4))[:3], [0.05, 0, 0.1]
    )
    assert not worst_excess(network, flow).any()
    rated = network.replace(branches=network.branches.replace(rating=np.r_[0.1, [np.inf] * 19]))
    p, q = networks.injections(network)[..., 0]
    assert np.count_nonzero(network.branches.from_node == 0) == 1
    shunt = network.base_mva * flow.vm[:, 0] ** 2 * (network.shunt_g[0] - 1j * network.shunt_b[0])
    sent = flow.source_p[:, 0] + p + 1j * (flow.source_q[:, 0] + q) - shunt
    np.testing.assert_allclose(worst_excess(rated, flow), abs(sent) / 0.1 - 1)
