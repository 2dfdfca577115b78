"""Voltage collapse, bad samples and odd batches."""

import jax
import numpy as np
import pytest
from scipy import optimize

from dopf import power_flow, read_network
from tests import networks
from tests.flow.reference import branch_matrix, voltage_of


@pytest.fixture(scope="module")
def feeder():
    return read_network("case33bw")


@pytest.fixture(scope="module")
def limit(feeder):
    """The loadability limit: the largest load factor over all voltages of the weakest bus."""
    matrix, load = branch_matrix(feeder), (feeder.load_p + 1j * feeder.load_q) / feeder.base_mva

    def factor(lowest):
        def mismatch(x):
            voltage = np.append(1.0, x[:32] + 1j * x[32:64])
            power = (voltage * (matrix @ voltage).conj() + x[64] * load)[1:]
            return [*power.real, *power.imag, abs(voltage[17]) - lowest]

        return optimize.fsolve(mismatch, [0.7] * 32 + [0.0] * 32 + [3.0], xtol=1e-12)[64]

    return -optimize.minimize_scalar(lambda v: -factor(v), bounds=(0.35, 0.55)).fun


@pytest.fixture(scope="module")
def loaded(feeder):
    """Voltages at some multiples of the load, and the derivatives of their sum."""

    def total(factors):
        scale = factors[:, None]
        flow = power_flow(feeder, load_p=scale * feeder.load_p, load_q=scale * feeder.load_q)
        return flow.vm.sum(), flow

    evaluate = jax.jit(jax.grad(total, has_aux=True))
    return lambda *factors: evaluate(np.array(factors))


def test_the_fallback_holds_up_to_collapse(feeder, limit, loaded):
    factors = limit * np.array([0.5, 0.9, 0.99, 0.999, 0.9999])
    slope, flow = loaded(*factors)
    assert flow.converged.all()
    voltage = voltage_of(flow)
    sent = feeder.base_mva * voltage * (voltage @ branch_matrix(feeder)).conj()
    load = factors[:, None] * (feeder.load_p + 1j * feeder.load_q)
    assert abs(sent + load)[:, 1:].max() < 1e-6
    assert (np.diff(flow.vm.min(1)) < 0).all() and (slope < 0).all()  # the upper branch
    above, below = (loaded(*factors + step)[1].vm.sum(1) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (above - below) / 2e-6, rtol=1e-4)


@pytest.mark.parametrize("bad", [1.001, 3.0, 1e200, np.inf, np.nan])
def test_a_failed_sample_is_flagged_and_harms_no_other(limit, loaded, bad):
    slope, flow = loaded(1.0, bad * limit, 0.999 * limit, 2.0, 0.0)
    clean_slope, clean = loaded(1.0, 1.0, 0.999 * limit, 2.0, 0.0)
    assert flow.converged.tolist() == [True, False, True, True, True]
    for mixed, pure in zip(
        jax.tree.leaves((slope, flow)), jax.tree.leaves((clean_slope, clean)), strict=True
    ):
        assert not np.any(mixed[1])
        np.testing.assert_array_equal(np.delete(mixed, 1, 0), np.delete(pure, 1, 0))


def test_a_batch_is_solved_in_chunks_as_it_would_be_in_pieces():
    network = networks.radial(slacks=2, transformers=True)
    p, q = networks.injections(network, batch=(67, 4))
    flow = power_flow(network, p, q[0], fallback=False)
    assert flow.vm.shape == (67, 4, 12) and flow.source_p.shape == (67, 4, 2)
    for row in (0, 33, 66):
        piece = power_flow(network, p[row], q[0], fallback=False)
        np.testing.assert_allclose(flow.vm[row], piece.vm, rtol=0, atol=1e-14)


def test_an_empty_batch():
    flow = power_flow(networks.radial(), np.zeros((3, 0, 12)))
    assert flow.vm.shape == (3, 0, 12) and flow.converged.shape == (3, 0)


@pytest.mark.parametrize("size", [1, 2])
def test_the_smallest_networks_match_the_closed_form(size):
    network = networks.radial(size=2)
    r, x, (p, q) = *network.branches.r, *network.branches.x, (network.load_p[1], network.load_q[1])
    if size == 1:
        none = jax.tree.map(lambda leaf: leaf[:0], network.branches)
        none = none.replace(names=(), from_node=np.zeros(0, int), to_node=np.zeros(0, int))
        network = jax.tree.map(lambda leaf: leaf[-1:], network.replace(branches=None))
        network = network.replace(branches=none, node_names=("1",))
        r = x = 0.0
    drop = (r + 1j * x) * (p - 1j * q) / network.base_mva
    half = network.source.vm[0] ** 2 / 2 - drop.real
    vm_sq = half + np.sqrt(half**2 - abs(drop) ** 2)
    flow = power_flow(network, fallback=False)
    assert float(flow.vm[-1]) == pytest.approx(np.sqrt(vm_sq), abs=1e-8)
    assert float(flow.source_p[0]) == pytest.approx(
        p + r * (p**2 + q**2) / network.base_mva / vm_sq
    )
