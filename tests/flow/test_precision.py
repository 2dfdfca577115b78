"""Float32, and other ways of compiling, against the usual float64 flow.

Other tests hold that to OpenDSS, pandapower and MATPOWER.
"""

import jax
import numpy as np
import pytest

import dopf
from dopf import InputWarning, branch_flows, power_flow, read_network
from tests import networks
from tests.flow.reference import voltage_of

#: A switch, a near-ideal regulator, and a delta load on a winding that has no path to the ground.
UNGROUNDED = """
new circuit.floating basekv=12.47 mvasc3=2e5 mvasc1=2e5
new transformer.reg buses=[sourcebus a] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.001 %loadloss=1e-5
~ taps=[1 1.03125]
new line.feeder bus1=a bus2=b length=2 units=km
new line.switch bus1=b bus2=c r1=1e-4 r0=1e-4 x1=0 x0=0 c1=0 c0=0 length=0.001 normamps=100
new transformer.down buses=[c d] conns=[delta delta] kvs=[12.47 0.48] kvas=[1000 1000] xhl=4
new load.motor bus1=d conn=delta kv=0.48 kw=600 kvar=200
new load.shop bus1=d.1.2 phases=1 conn=delta kv=0.48 kw=90 kvar=20
new load.homes bus1=c.3 phases=1 kv=7.2 kw=400 kvar=100
set voltagebases=[12.47 0.48]
calcv
"""


def in_float32(function, *arguments):
    """JAX remembers how it converted a NumPy array, so each precision gets its own copies."""
    with jax.enable_x64(False):
        result = jax.device_get(jax.jit(function)(*jax.tree.map(np.copy, arguments)))
    assert not {leaf.dtype.name for leaf in jax.tree.leaves(result)} - {"float32", "bool"}
    return result


def assert_close(single, double):
    assert single.converged.all() and double.converged.all()
    np.testing.assert_allclose(voltage_of(single), voltage_of(double), rtol=0, atol=2e-5)
    size = float(np.abs(double.source_p).sum(-1).max())
    for name in ("losses", "source_p", "source_q"):
        np.testing.assert_allclose(getattr(single, name), getattr(double, name), atol=1e-4 * size)


@pytest.fixture(scope="module")
def ungrounded(tmp_path_factory):
    path = tmp_path_factory.mktemp("circuit") / "floating.dss"
    path.write_text(UNGROUNDED)
    return read_network(path)


def test_flows_loadings_and_gradients_beside_a_switch_and_a_floating_winding(ungrounded):
    def measure(network, p):
        def total(p):
            flow = power_flow(network, p, fallback=False)
            loading = branch_flows(network, flow).loading
            return flow.losses + loading.sum() + flow.vm @ np.array(grounded), (flow, loading)

        return jax.grad(total, has_aux=True)(p)

    grounded = [bus != "d" for bus in ungrounded.bus_names]
    p = np.zeros(ungrounded.size)
    slope, (flow, loading) = in_float32(measure, ungrounded, p)
    true_slope, (true_flow, true_loading) = jax.jit(measure)(ungrounded, p)
    assert_close(flow, true_flow)
    assert true_loading.max() > 0.5
    np.testing.assert_allclose(loading, true_loading, atol=1e-4)
    np.testing.assert_allclose(slope[grounded], np.asarray(true_slope)[grounded], atol=1e-3)


def test_admittances_that_float32_has_spoilt_give_no_flow(ungrounded):
    def scaled(network, factor):
        old = network.branches
        edited = network.replace(branches=old.replace(g=factor * old.g, b=factor * old.b))
        return power_flow(edited, method="newton")

    factors = np.array([1.0, 1.1])
    flow = in_float32(jax.vmap(scaled, (None, 0)), ungrounded, factors)
    assert flow.converged.tolist() == [True, False]
    assert_close(jax.tree.map(lambda leaf: leaf[0], flow), power_flow(ungrounded, fallback=False))


def test_a_switch_at_the_source_of_a_balanced_network():
    network = networks.meshed(slacks=2, transformers=True)
    old, first = network.branches, np.arange(len(network.branches.r)) == 0
    network = network.replace(branches=old.replace(r=old.r * ~first, x=old.x * ~first))
    p, q = networks.injections(network)
    with jax.enable_x64(False):
        flow = power_flow(*jax.tree.map(np.copy, (network, p, q)), fallback=False)
    assert_close(flow, power_flow(network, p, q, fallback=False))


@pytest.mark.parametrize("network", [networks.radial(size=200), networks.meshed(pv=2)], ids=repr)
def test_well_conditioned_networks_need_no_float64(network):
    p, _ = networks.injections(network)
    own, own_p = jax.tree.map(np.copy, (network, p))
    with jax.enable_x64(False):
        assert dopf.FlowModel.of(own, fallback=False).solver.refinement is None
        vm, pull = jax.vjp(lambda p: power_flow(own, p, fallback=False).vm, own_p)
        slope = pull(np.ones_like(vm))[0]
        with pytest.warns(InputWarning, match="below what float32 resolves, so 1e-06 is used"):
            dopf.FlowModel.of(own, tolerance=1e-8)
    exact = [power_flow(network, p * k, fallback=False).vm for k in (1, 1.01, 0.99)]
    assert vm.dtype == slope.dtype == np.float32
    np.testing.assert_allclose(vm, exact[0], rtol=0, atol=1e-5)
    assert float(np.sum(slope * p)) == pytest.approx(
        float(np.sum(exact[1] - exact[2])) / 0.02, rel=1e-3
    )


def test_branch_flows_do_not_depend_on_xlas_fusion_pass():
    network = networks.radial(slacks=2, transformers=True)
    flow = power_flow(network, *networks.injections(network), fallback=False)

    def slopes(vm):
        return jax.grad(lambda vm: (branch_flows(network, flow.replace(vm=vm)).q ** 2).sum())(vm)

    unfused = {"xla_disable_hlo_passes": "fusion", "xla_cpu_use_fusion_emitters": True}
    found = jax.jit(slopes, compiler_options=unfused)(flow.vm)
    np.testing.assert_allclose(found, jax.jit(slopes)(flow.vm), rtol=1e-9)


def test_the_flags_with_which_xla_miscompiles_are_refused(monkeypatch):
    monkeypatch.setattr("dopf.startup.metadata.version", lambda _: "0.10.2")
    flags = "--xla_disable_hlo_passes=fusion --xla_cpu_use_fusion_emitters=false"
    monkeypatch.setenv("XLA_FLAGS", flags)
    with pytest.raises(dopf.InputError, match="every result may be wrong"):
        power_flow(networks.radial())
