"""The AC flow against independent answers, and its properties on random networks."""

import jax
import numpy as np
import pytest

from dopf import FlowModel, InputError, branch_flows, power_flow, read_network
from tests import networks
from tests.flow.reference import branch_matrix, consumption, in_pandapower, voltage_of

KINDS = {
    "radial": lambda seed: networks.radial(seed, slacks=2, transformers=True),
    "meshed": lambda seed: networks.meshed(seed, slacks=2, transformers=True),
    "regulated": lambda seed: networks.meshed(seed, pv=2, transformers=True),
    "three-phase": lambda seed: networks.three_phase(seed, stiff=False),
}
SEEDS = range(5)


def solve(network, *powers, **options):
    """Without the fallback, so that the method under test is the one that answers."""
    flow = power_flow(network, *(powers or networks.injections(network)), fallback=False, **options)
    assert flow.converged.all()
    return flow


def assert_same(one, other, atol=1e-8):
    np.testing.assert_allclose(voltage_of(one), voltage_of(other), rtol=0, atol=atol)
    for name in ("losses", "source_p", "source_q"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=1e3 * atol)


@pytest.mark.parametrize("kind", ["radial", "meshed", "regulated"])
def test_matches_pandapower(kind):
    pp = pytest.importorskip("pandapower")
    network = KINDS[kind](0)
    none = dict.fromkeys(("g_from", "b_from", "g_to", "b_to"), 0 * network.branches.r)
    network = network.replace(branches=network.branches.replace(**none))
    flow = solve(network, *np.zeros((2, 4, network.size)))
    net = in_pandapower(network)
    pp.runpp(net, tolerance_mva=1e-10, calculate_voltage_angles=True, numba=False)
    np.testing.assert_allclose(flow.vm[0], net.res_bus.vm_pu, rtol=0, atol=1e-8)
    np.testing.assert_allclose(flow.va[0], net.res_bus.va_degree, rtol=0, atol=1e-6)
    np.testing.assert_allclose(flow.source_p[0], net.res_ext_grid.p_mw, atol=1e-5)
    np.testing.assert_allclose(flow.source_q[0], net.res_ext_grid.q_mvar, atol=1e-5)
    np.testing.assert_allclose(flow.losses[0], net.res_trafo.pl_mw.sum(), atol=1e-6)
    ends = branch_flows(network, flow)
    np.testing.assert_allclose(
        ends.p[0], net.res_trafo[["p_hv_mw", "p_lv_mw"]].T.stack(), atol=1e-5
    )
    amperes = net.res_trafo[["i_hv_ka", "i_lv_ka"]].T.stack()
    np.testing.assert_allclose(ends.current[0] / np.sqrt(3), amperes, atol=1e-6)


def test_case33bw_has_its_published_losses_and_lowest_voltage():
    network = read_network("case33bw")
    flow = power_flow(network, fallback=False)
    assert float(flow.losses) == pytest.approx(0.20268, abs=1e-5)
    assert float(flow.vm.min()) == pytest.approx(0.91309, abs=1e-5)
    assert network.node_names[flow.vm.argmin()] == "18"


@pytest.mark.parametrize("kind", KINDS)
def test_power_balances_at_every_node(kind):
    for network in map(KINDS[kind], SEEDS):
        p, q = networks.injections(network)
        flow, units = solve(network, p, q), network.generators
        for k, voltage in enumerate(voltage_of(flow)):
            sent = network.base_mva * voltage * (branch_matrix(network) @ voltage).conj()
            surplus = p[k] + 1j * q[k] - consumption(network, voltage) - sent
            surplus[network.source.node] += flow.source_p[k] + 1j * flow.source_q[k]
            held = units.node[units.regulating]
            surplus[held] = surplus[held].real + units.p[units.regulating]
            assert abs(surplus).max() < 1e-6
            np.testing.assert_allclose(abs(voltage[held]), units.v_set[units.regulating])
            assert float(flow.losses[k]) == pytest.approx(sent.real.sum(), abs=1e-10)


def test_a_source_impedance_drops_the_voltage():
    network = KINDS["three-phase"](0)
    flow, source = solve(network), network.source
    voltage = voltage_of(flow)[:, source.node]
    current = (source.vm * np.exp(1j * np.deg2rad(source.va)) - voltage) @ (
        source.g + 1j * source.b
    )
    delivered = network.base_mva * voltage * current.conj()
    np.testing.assert_allclose(flow.source_p + 1j * flow.source_q, delivered, atol=1e-6)


@pytest.mark.parametrize(
    ("kind", "method"), [("radial", "zbus"), ("radial", "newton"), ("three-phase", "newton")]
)
def test_the_methods_agree(kind, method):
    for network in map(KINDS[kind], SEEDS):
        assert_same(solve(network, method=method), solve(network))


@pytest.mark.parametrize("kind", ["radial", "regulated"])
def test_bus_order_branch_direction_and_mva_base_do_not_matter(kind):
    for network in map(KINDS[kind], SEEDS):
        order = np.random.default_rng(0).permutation(network.size)
        place, old = np.argsort(order), network.branches
        # Turning a branch moves its ideal transformer to the other side of the pi section.
        turned, scale = np.arange(len(old.r)) % 2 == 0, 7.0
        across = np.where(turned, old.ratio**2, 1.0) * scale
        branches = old.replace(
            from_node=place[np.where(turned, old.to_node, old.from_node)],
            to_node=place[np.where(turned, old.from_node, old.to_node)],
            r=old.r * across,
            x=old.x * across,
            g_from=np.where(turned, old.g_to, old.g_from) / across,
            b_from=np.where(turned, old.b_to, old.b_from) / across,
            g_to=np.where(turned, old.g_from, old.g_to) / across,
            b_to=np.where(turned, old.b_from, old.b_to) / across,
            ratio=np.where(turned, 1 / old.ratio, old.ratio),
            shift=np.where(turned, -old.shift, old.shift),
        )
        other = network.replace(
            base_mva=network.base_mva * scale,
            branches=branches,
            source=network.source.replace(node=place[network.source.node]),
            generators=network.generators.replace(node=place[network.generators.node]),
            load_p=network.load_p[order],
            load_q=network.load_q[order],
            shunt_g=network.shunt_g[order] / scale,
            shunt_b=network.shunt_b[order] / scale,
        )
        flow = solve(other, *networks.injections(network)[..., order])
        assert_same(flow.replace(vm=flow.vm[:, place], va=flow.va[:, place]), solve(network))


@pytest.mark.parametrize("method", ["sweep", "zbus", "newton"])
@pytest.mark.parametrize("impedance", [0.0, 1e-12, 1e-9])
@pytest.mark.parametrize("branch", [0, 5])
def test_a_near_zero_branch_joins_its_ends(method, impedance, branch):
    def shorted(size):
        old = network.branches
        values, at = {"r": 0.0, "x": size, "ratio": 1.0, "shift": 0.0}, np.arange(10) == branch
        new = {name: np.where(at, value, getattr(old, name)) for name, value in values.items()}
        return network.replace(branches=old.replace(**new))

    network = KINDS["radial"](1)
    flow = solve(shorted(impedance), method=method)
    assert_same(flow, solve(shorted(1e-7), method="newton"), atol=3e-7)
    ends = voltage_of(flow)[:, network.branches.terminal_node[[branch, 10 + branch]]]
    assert abs(np.diff(ends)).max() < 1e-8


def test_parallel_branches_share_the_current():
    network = KINDS["radial"](2)
    old = network.branches
    twice = jax.tree.map(lambda leaf: np.tile(leaf, 2), old).replace(
        names=old.names + tuple(name + "b" for name in old.names),
        from_node=np.tile(old.from_node, 2),
        to_node=np.tile(old.to_node, 2),
    )
    halves = {name: getattr(twice, name) / 2 for name in ("g_from", "b_from", "g_to", "b_to")}
    doubled = network.replace(branches=twice.replace(r=2 * twice.r, x=2 * twice.x, **halves))
    assert FlowModel.of(doubled, fallback=False).method == "zbus"
    assert_same(solve(doubled), solve(network))


def test_given_loads_replace_the_networks_own():
    network = KINDS["radial"](0)
    p, q = networks.injections(network)
    replaced = solve(network, None, q, load_p=network.load_p - p)
    assert_same(replaced, solve(network, p, q), atol=1e-12)


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("radial", {"method": "gauss"}, "unknown power-flow method 'gauss'"),
        ("radial", {"p": np.zeros(5)}, r"p has shape \(5,\).*12 nodes"),
        ("radial", {"q": 1.0}, r"q has shape \(\)"),
        ("radial", {"p": np.zeros(12, complex)}, "p is complex"),
        ("radial", {"p": np.zeros((2, 12)), "q": np.zeros((3, 12))}, "do not broadcast"),
        ("radial", {"tolerance": 0.0}, "tolerance"),
        ("meshed", {"method": "sweep"}, "meshed or multiphase"),
        ("regulated", {"method": "zbus"}, "PV buses"),
        ("three-phase", {"method": "dc"}, "needs a balanced one"),
    ],
)
def test_bad_arguments_are_refused(kind, options, message):
    with pytest.raises(InputError, match=message):
        power_flow(KINDS[kind](0), **options)
