import copy
import json
import sys

import jax
import numpy as np
import pandapower as pp
import pandapower.control
import pandapower.networks
import pytest
from pandapower import pd2ppc
from pandapower.pypower import idx_brch, idx_bus

import dopf
from dopf.grid import validation
from dopf.io.networks import _simbench_net
from dopf.io.pandapower import case
from tests.circuits import phasors

CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"


@pytest.fixture(scope="module")
def everything():
    """One of every element that is modelled, with bus indices out of order."""
    net = pp.create_empty_network(sn_mva=5)
    kv = {7: 110, 3: 110, 50: 20, 11: 20, 12: 20, 13: 20, 20: 10, 30: 0.4, 31: 0.4, 40: 20, 41: 20}
    for index, vn_kv in kv.items():
        pp.create_bus(net, vn_kv, index=index, in_service=index != 40)
    pp.create_ext_grid(net, 3, vm_pu=1.02, va_degree=10)
    pp.create_switch(net, 7, 3, "b")
    pp.create_transformer3w(net, 7, 50, 20, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, 12, 30, "0.63 MVA 20/0.4 kV", tap_pos=-1, parallel=2)
    spare = pp.create_transformer(net, 13, 30, "0.4 MVA 20/0.4 kV")
    pp.create_switch(net, 30, spare, "t", closed=False)
    for ends in (50, 11), (12, 13), (13, 50), (13, 40), (11, 12):
        pp.create_line(net, *ends, 3, CABLE)
    pp.create_line(net, 50, 41, 1, CABLE, in_service=False)
    pp.create_switch(net, 50, 2, "l", closed=False)
    pp.create_switch(net, 11, 12, "b")
    pp.create_switch(net, 30, 31, "b", z_ohm=0.002)
    pp.create_impedance(net, 50, 13, 0.05, 0.2, 10, bf_pu=0.01, bt_pu=0.03)
    pp.create_load(net, 11, 2, 0.5, scaling=0.8)
    pp.create_load(net, 12, 1, 0.2)
    pp.create_load(net, 12, 9, 9, in_service=False)
    pp.create_load(net, 31, 0.4, 0.1, const_z_p_percent=40, const_i_q_percent=70)
    pp.create_load(net, 31, 0.1, 0.1, const_i_p_percent=20)
    pp.create_sgen(net, 31, 0.2, 0.05)
    pp.create_sgen(net, 12, 1.5, -0.2, scaling=0.5)
    pp.create_storage(net, 13, 0.5, 2, q_mvar=0.1, min_p_mw=-1, max_p_mw=2, controllable=True)
    pp.create_gen(net, 20, 4, vm_pu=1.0, min_p_mw=0, max_p_mw=8)
    pp.create_shunt(net, 12, -0.3, p_mw=0.01, step=2, max_step=2, vn_kv=21)
    pp.create_ward(net, 13, 0.1, 0.05, 0.2, 0.1)
    pp.create_xward(net, 13, 0.1, 0.05, 0.2, 0.1, 1, 30, 1.01)
    pp.create_motor(net, 12, 0.3, 0.85, efficiency_percent=90)
    pp.create_asymmetric_load(net, 30, 0.01, 0.02, 0.04)
    pp.create_asymmetric_sgen(net, 30, 0.01)
    return net


@pytest.fixture
def net(everything):
    return copy.deepcopy(everything)


def error_against_runpp(net):
    network = dopf.read_network(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50)
    result = net.res_bus.dropna(subset="vm_pu")
    assert network.node_names[: len(result)] == tuple(map(str, result.index))
    # Without the reader's start, which is pandapower's own answer.
    voltage = phasors(dopf.power_flow(network.replace(start_vm=None, start_va=None)))
    expected = result.vm_pu * np.exp(1j * np.deg2rad(result.va_degree))
    return np.abs(voltage[: len(result)] - expected.to_numpy()).max()


def test_every_kind_of_element_matches_runpp(net):
    assert error_against_runpp(net) < 1e-7


def test_saved_options_are_followed(net):
    pp.set_user_pf_options(net, trafo_model="pi", switch_rx_ratio=0.5)
    assert error_against_runpp(net) < 1e-7


def test_a_radial_grid_with_switches_at_its_source_matches_runpp():
    assert error_against_runpp(pandapower.networks.create_cigre_network_lv()) < 1e-7


def test_voltage_dependent_loads_on_a_radial_grid_match_runpp():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 5, CABLE)
    pp.create_load(net, 1, 2, 0.5)
    pp.create_load(net, 2, 4, 1, const_z_p_percent=40, const_i_q_percent=70)
    assert error_against_runpp(net) < 1e-7
    with pytest.raises(dopf.InputError, match="voltage-dependent loads, which 'sweep' cannot"):
        dopf.power_flow(dopf.read_network(net), method="sweep")


def test_a_simbench_grid_matches_runpp(reference_data):
    assert error_against_runpp(_simbench_net("1-MV-urban--2-sw")) < 1e-7


def test_the_net_is_left_untouched(net):
    before = pp.to_json(net)
    dopf.read_network(net)
    assert pp.to_json(net) == before


def test_loads_stay_at_their_own_bus_and_ratings_are_currents(net):
    network = dopf.read_network(net)
    assert network.load_p[network.nodes_of("12")] == pytest.approx(1)
    rating = network.branches.rating[network.branches.names.index("line0")]
    assert rating == pytest.approx(net.line.max_i_ka[0] * 20 * 3**0.5)


def test_costs_and_limits_are_in_terms_of_injection(net):
    pp.create_poly_cost(net, 0, "storage", cp1_eur_per_mw=-3)
    pp.create_pwl_cost(net, 0, "gen", [[0, 2, 10], [2, 8, 30]])
    units = dopf.read_network(net).generators
    storage, gen, sgen = (units.names.index(name) for name in ("storage0", "gen0", "sgen1"))
    cost = units.cost_p(np.full(len(units.names), 3.0))
    assert (cost[storage], cost[gen]) == pytest.approx((9, 50))
    limits = units.limits
    assert (limits.p_min[storage], units.p[storage], limits.p_max[storage]) == (-2, -0.5, 1)
    assert limits.p_min[sgen] == limits.p_max[sgen] == 0.75


def test_what_is_not_modelled_is_refused_in_one_message(net):
    pp.create_dcline(net, 50, 13, 1, 1, 0.1, 1, 1, name="link")
    pp.create_svc(net, 13, 1, -10, 1, 145)
    pp.create_ssc(net, 13, 0, 5, in_service=False)
    pp.create_impedance(net, 50, 11, 0.1, 0.1, 10, rtf_pu=0.2)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    with pytest.raises(dopf.InputError) as caught:
        dopf.read_network(net)
    message = str(caught.value)
    assert all(x in message for x in ("dcline 0 (link)", "svc 0", "impedance 1", "enforce_q_lims"))
    assert "ssc" not in message


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        ("line", "to_bus", 99, "line 0: there is no bus 99"),
        ("load", "p_mw", np.nan, "load 0: the power is not a number"),
        ("ext_grid", "in_service", False, "nothing sets the voltage"),
        ("line", "length_km", np.nan, "line0: an impedance is not a number"),
    ],
)
def test_bad_tables_are_explained(net, table, column, value, message):
    net[table].loc[0, column] = value
    with pytest.raises(dopf.InputError, match=message):
        dopf.read_network(net)


def test_a_base_that_is_no_number_is_explained(net):
    net.f_hz = "50 Hz"
    with pytest.raises(dopf.InputError, match="f_hz must be a positive number, not '50 Hz'"):
        dopf.read_network(net)


def test_unsupplied_load_is_a_warning_if_switched_off_and_else_an_error(net):
    pp.create_load(net, 41, 1, name="dark")
    with pytest.warns(dopf.InputWarning, match=r"40, 41.*load 5 \(dark\)"):
        assert "41" not in dopf.read_network(net).node_names
    pp.create_load(net, pp.create_bus(net, 20, index=60), 1)
    with pytest.raises(dopf.InputError, match="bus 60: in an island without a source"):
        dopf.read_network(net)


def test_too_many_buses_are_refused(net, monkeypatch):
    monkeypatch.setattr(validation, "MAX_NODES", 5)
    with pytest.raises(dopf.InputError, match="11 nodes; the limit is 5"):
        dopf.read_network(net)


def test_json_gives_the_same_network(net, tmp_path):
    pp.create_pwl_cost(net, 0, "gen", [[0, 2, 10], [2, 8, 30]])
    pp.to_json(net, str(tmp_path / "net.json"))
    saved, direct = dopf.read_network(tmp_path / "net.json"), dopf.read_network(net)
    assert jax.tree.structure(saved) == jax.tree.structure(direct)
    for ours, expected in zip(jax.tree.leaves(saved), jax.tree.leaves(direct), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-12)


def test_json_imports_nothing_that_it_names(net, tmp_path, monkeypatch):
    (tmp_path / "my_controllers.py").write_text("class Mine: ...")
    monkeypatch.syspath_prepend(tmp_path)
    pandapower.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    module = pandapower.control.DiscreteTapControl.__module__
    text = pp.to_json(net)
    assert module in text
    content = json.loads(text.replace(module, "my_controllers"))
    content["_object"]["extra"] = {"_module": "my_controllers", "_class": "Mine", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(content))
    with pytest.warns(dopf.InputWarning, match="controller 0 does not act"):
        dopf.read_network(tmp_path / "net.json")
    assert "my_controllers" not in sys.modules


@pytest.mark.parametrize(
    ("kind", "changes", "cause"),
    [
        ("trafo", {"tap_changer_type": None}, "tap_pos has no effect without a tap_changer_type"),
        ("trafo", {"tap_changer_type": "Tabular"}, "with tap_changer_type Tabular"),
        ("trafo", {"tap_step_percent": 0.0}, "without a tap_step_percent"),
        ("trafo", {"tap2_pos": 2.0}, "tap2_pos has no effect without a tap2_changer_type"),
        ("trafo3w", {"tap_side": None}, "without a tap_side"),
        ("trafo3w", {"tap_neutral": np.nan}, "without a tap_neutral"),
        ("trafo3w", {"tap_at_star_point": True, "tap_step_degree": np.nan}, "at the star point"),
    ],
)
def test_a_tap_without_effect_is_noted(net, kind, changes, cause):
    for column, value in changes.items():
        net[kind].loc[0, column] = value
    (note,) = (note for note in dopf.read_network(net).notes if "no effect" in note)
    assert cause in note and note.endswith(f": {kind} 0.")


def test_each_element_table_of_pandapower_is_modelled_or_refused():
    empty = pp.create_empty_network()
    tables = {
        name for name, table in empty.items() if "in_service" in getattr(table, "columns", ())
    }
    known = {"bus", *case.BRANCH_ENDS, *case.AT_ONE_BUS, *case.UNMODELLED}
    assert tables - known == {"controller"}


def test_the_private_names_of_pandapower_are_as_the_reader_takes_them(net):
    pp.runpp(net, numba=False)
    lookups = net["_pd2ppc_lookups"]
    assert net["_ppc"]["bus"][lookups["bus"][12], idx_bus.VM] == net.res_bus.vm_pu[12]
    assert lookups["aux"].keys() == {"trafo3w", "xward"}
    ppc, _ = pd2ppc._pd2ppc(net)
    first, last = lookups["branch"]["trafo3w"]
    assert last - first == 3
    assert ppc["branch"][first, idx_brch.F_BUS] == lookups["bus"][7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"bus": ', "line 2: not valid JSON"),
        ('{"sessions": []}', "not a pandapower net"),
        ('{"bus": {"1": {"bus_type": 3}}}', "not a pandapower net"),
        ('{"bus": [[1, 3]], "gen": [], "branch": []}', "PYPOWER or PowerModels case"),
        ("[" * 100_000, "nests too deeply"),
        ('{"bus": {"_class": "DataFrame", "_object": "{}"}}', "table 'bus': not rows and columns"),
    ],
    ids=["cut", "other", "powermodels", "pypower", "deep", "table"],
)
def test_bad_json_is_explained(tmp_path, text, message):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(dopf.InputError, match=message):
        dopf.read_network(tmp_path / "net.json")
