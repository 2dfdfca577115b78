import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import dopf


@pytest.fixture(scope="module")
def priced():
    """A gen's voltage limit, an sgen's capability curve and both loads' limits all bind."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20, min_vm_pu=[1, 0.9, 0.9, 0.9], max_vm_pu=[1, 1.1, 1.1, 1.1])
    pp.create_ext_grid(net, 0, min_p_mw=-50, max_p_mw=50, min_q_mvar=-50, max_q_mvar=50)
    pp.create_lines_from_parameters(net, [0, 1, 0], [1, 2, 3], 5, 0.3, 0.3, 0, 1)
    box = {"min_p_mw": 0, "max_p_mw": 9, "min_q_mvar": -0.5, "max_q_mvar": 0.5}
    pp.create_gen(net, 2, 1, controllable=True, min_vm_pu=0.95, max_vm_pu=1.01, **box)
    pp.create_sgen(net, 3, 1, controllable=True, **box | {"max_p_mw": 1})
    net.sgen["id_q_capability_characteristic"] = 0
    net.sgen["curve_style"] = "straightLineYValues"
    curve = {"p_mw": [0.0, 2.0], "q_min_mvar": [-1.0, -0.4], "q_max_mvar": [1.0, 0.6]}
    net["q_capability_curve_table"] = pd.DataFrame(curve | {"id_q_capability_curve": 0})
    create_q_capability_characteristics_object(net)
    net.sgen["reactive_capability_curve"] = True
    pp.create_load(net, 3, 2, 2)
    flexible = box | {"min_p_mw": 0.5, "max_p_mw": 3, "min_q_mvar": 0.1, "controllable": True}
    pp.create_load(net, 3, 1, 0.2, **flexible)
    pp.create_load(net, 1, 1, 0.2, **flexible)
    for element, kind, price in (0, "ext_grid", 50), (0, "gen", 10), (2, "load", -80):
        pp.create_poly_cost(net, element, kind, price)
    return net


@pytest.fixture
def net(priced):
    return copy.deepcopy(priced)


def test_the_optimum_is_that_of_runopp(net, tmp_path):
    pp.to_json(net, str(tmp_path / "net.json"))
    network = dopf.read_network(tmp_path / "net.json")
    result = dopf.solve_opf(network)
    pp.runopp(net, numba=False)
    assert network.generators.names == ("ext_grid0", "gen0", "sgen0", "load1", "load2")
    assert result.objective == pytest.approx(net.res_cost, rel=1e-4)
    np.testing.assert_allclose(result.vm, net.res_bus.vm_pu, atol=1e-4)
    np.testing.assert_allclose(-result.p[3:], net.res_load.p_mw[1:], atol=1e-3)
    binding = result.vm[2], result.q[2], *result.p[3:]
    assert binding == pytest.approx((1.01, 0.8, -0.5, -3), abs=1e-3)


def test_a_controllable_load_draws_its_saved_power_once(net):
    network = dopf.read_network(net)
    assert network.load_p.tolist() == [0, 0, 0, 2]
    assert network.generators.p[3:].tolist() == [-1, -1]
    net.load["const_z_p_percent"] = 50.0
    assert dopf.read_network(net).load_p.tolist() == [0, 1, 0, 2]  # 3 MW less the sgen


def test_a_gens_voltage_limits_replace_the_default_and_yield_to_its_bus(net):
    net.bus.loc[2, ["min_vm_pu", "max_vm_pu"]] = np.nan
    net.gen[["min_vm_pu", "max_vm_pu"]] = np.nan, 1.15
    network = dopf.read_network(net)
    assert (network.v_min[2], network.v_max[2]) == (0.9, 1.15)
    net.bus.loc[2, "max_vm_pu"], net.gen["min_vm_pu"] = 1.05, 1.1
    with pytest.warns(dopf.InputWarning, match="limits of both gen 0 and its bus"):
        assert dopf.read_network(net).v_max[2] == 1.05


def test_what_is_not_used_is_noted(net):
    net.bus.loc[0, "max_vm_pu"] = 1.1
    net.sgen["reactive_capability_curve"] = False
    net.load.loc[[0, 2], "controllable"] = [True, False]
    pp.create_poly_cost(net, 1, "load", -5, cp2_eur_per_mw2=1)
    notes = " ".join(dopf.read_network(net).notes)
    for part in (
        "runopp holds the voltage of ext_grid 0",
        "capability curve of sgen 0 is not used",
        "load 0: controllable, but without limits",
        "load 2: not controllable",
        "cost of load 2 is left out",
        "cost of load 1 is the stated curve",
    ):
        assert part in notes
