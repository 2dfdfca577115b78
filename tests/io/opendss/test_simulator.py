from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import dopf
from dopf.io.opendss import OpenDSSSimulator


def samples(network, count=6):
    random, shape = np.random.default_rng(0), (count, network.size)
    limited = np.isfinite(network.v_max) * np.minimum(network.base_kv, 1)
    load_p = network.load_p * random.uniform(0.3, 1.4, shape) + 0.002 * limited
    load_q = network.load_q * random.uniform(-0.3, 1.4, shape)
    load_p[0] = 0
    return [load_p, load_q, *(limited * random.uniform(-0.01, 0.02, (2, *shape)))]


@pytest.fixture(scope="module")
def simulator():
    return OpenDSSSimulator("ieee13")


def test_it_agrees_with_the_power_flow(everything):
    simulator = OpenDSSSimulator(everything)
    load_p, load_q, p, q = samples(simulator.network)
    flow = dopf.power_flow(dopf.read_network(everything), p, q, load_p=load_p, load_q=load_q)
    np.testing.assert_allclose(simulator(load_p, load_q, p, q), flow.vm, atol=1e-6)


def test_a_failed_sample_is_nan_and_leaves_the_others_alone(simulator):
    powers = samples(simulator.network)
    sound = simulator(*powers)
    powers[2][1] *= -1e5
    powers[0][3, 7] = np.nan
    vm = simulator(*powers)
    assert np.isnan(vm[[1, 3]]).all()
    np.testing.assert_array_equal(vm[[0, 2, 4, 5]], sound[[0, 2, 4, 5]])
    assert np.isfinite(sound).all()


def test_other_threads_and_jax_can_call_it(simulator):
    powers = samples(simulator.network)
    expected = simulator(*powers)
    with ThreadPoolExecutor(3) as pool:
        for vm in pool.map(lambda _: simulator(*powers), range(6)):
            np.testing.assert_array_equal(vm, expected)
    traced = jax.jit(lambda *x: jax.pure_callback(simulator, x[0], *x))(*powers)
    np.testing.assert_array_equal(traced, expected)


def test_shapes_broadcast_and_are_checked(simulator):
    network = simulator.network
    nothing = np.zeros((2, 3, network.size))
    assert simulator(network.load_p, network.load_q, nothing, nothing).shape == nothing.shape
    with pytest.raises(dopf.InputError, match="41 nodes"):
        simulator(network.load_p, network.load_q, np.zeros(3), nothing)
    with pytest.raises(dopf.InputError, match="p is complex"):
        simulator(network.load_p, network.load_q, nothing + 1j, nothing)


def test_a_scripts_error_reaches_the_caller(tmp_path):
    (path := tmp_path / "bad.dss").write_text("Nwe Circuit.a")
    with pytest.raises(dopf.InputError, match=r"bad\.dss, line 1"):
        OpenDSSSimulator(path)


def test_it_needs_an_opendss_script():
    with pytest.raises(dopf.InputError, match=r"\.dss script"):
        OpenDSSSimulator("case33bw")


def test_controls_can_settle_at_a_lighter_load():
    peak, simulator = dopf.read_network("ieee13"), OpenDSSSimulator("ieee13", control_load=0.25)
    light = dopf.read_network("ieee13", control_load=0.25)
    assert light.notes == simulator.network.notes
    np.testing.assert_allclose(light.load_p, peak.load_p)
    given = 0.25 * peak.load_p, 0.25 * peak.load_q, 0 * peak.load_p, 0 * peak.load_p
    vm = [dopf.power_flow(n, load_p=given[0], load_q=given[1]).vm for n in (peak, light)]
    np.testing.assert_allclose(simulator(*given), vm[1], atol=1e-7)
    assert vm[1].max() < 1.05 < vm[0].max()
    with pytest.raises(dopf.InputError, match="only to an OpenDSS script"):
        dopf.read_network("case33bw", control_load=0.25)
