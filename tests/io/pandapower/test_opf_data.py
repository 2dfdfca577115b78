import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

import dopf
from dopf.runs.folder import RunFolder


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


@pytest.mark.parametrize("free", ["ext_grid", "gen"])
def test_a_voltage_that_is_not_controllable_is_held_as_in_runopp(net, free):
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.9, 1.1
    net.gen[["min_q_mvar", "max_q_mvar"]] = -5.0, 5.0
    for kind in "ext_grid", "gen":
        net[kind]["controllable"] = kind == free
    network = dopf.read_network(net)
    result = dopf.solve_opf(network)
    pp.runopp(net, numba=False)
    assert result.vm[2 if free == "ext_grid" else 0] == pytest.approx(1, abs=1e-6)
    assert result.objective == pytest.approx(net.res_cost, rel=1e-4)


def test_enforce_q_lims_is_refused_only_where_a_limit_binds(net):
    pp.set_user_pf_options(net, enforce_q_lims=True)
    net.gen["vm_pu"] = 1.01
    with pytest.raises(dopf.InputError, match=r"enforce_q_lims\. A generator's limit binds"):
        dopf.read_network(net)
    net.gen[["min_q_mvar", "max_q_mvar"]] = -50.0, 50.0
    with pytest.warns(dopf.InputWarning, match="enforce_q_lims changes nothing"):
        network = dopf.read_network(net)
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(network.start_vm, net.res_bus.vm_pu, atol=1e-8)


def load_case(net, folder):
    pp.to_json(net, str(folder / "net.json"))
    for month, period in enumerate(("train", "test"), start=1):
        times = pd.date_range(f"2024-0{month}-01", periods=10, freq="h", name="time")
        columns = {"load": 0.5, "p_1": 0.1 * month + np.arange(10) / 100, "pv": 1.0}
        pd.DataFrame(columns, times).to_csv(folder / f"{period}.csv")
    files = {"network": "net.json", "data.train": "train.csv", "data.test": "test.csv"}
    return dopf.load_case("local-feedback", {key: folder / name for key, name in files.items()})


@pytest.fixture
def unsolved(monkeypatch):
    """Spares reading a case the power flows that look for voltage collapse."""
    monkeypatch.setattr("dopf.cases.reader.collapsed_rows", lambda _, x: np.zeros(len(x), bool))


@pytest.mark.usefixtures("unsolved")
def test_in_a_study_a_controllable_load_follows_the_series_and_is_no_device(net, tmp_path):
    net.poly_cost = net.poly_cost[:0]
    case = load_case(net, tmp_path)
    assert case.task.devices.names == ("gen0", "sgen0")
    assert case.test[0].load_p.tolist() == pytest.approx([0, 0.2, 0, 1.5])
    assert "load 1, load 2: controllable, but in a study an ordinary load" in " ".join(case.notes)


@pytest.mark.usefixtures("unsolved")
def test_a_net_with_only_controllable_loads_gets_inverters(net, tmp_path, monkeypatch):
    net.gen["in_service"] = net.sgen["in_service"] = False
    monkeypatch.setattr("dopf.cases.placement.choose_sites", lambda _: ([3], 1.0))
    devices = load_case(net, tmp_path).task.devices
    assert (devices.node.tolist(), devices.profiles) == ([3], ("pv",))


@pytest.mark.usefixtures("unsolved")
def test_a_run_of_the_first_release_keeps_the_limits_it_was_begun_with(net, tmp_path, monkeypatch):
    plain = copy.deepcopy(net)  # all that that release read
    plain.gen[["min_vm_pu", "max_vm_pu"]] = np.nan
    plain.sgen["reactive_capability_curve"] = plain.load["controllable"] = False
    then, folder = load_case(plain, tmp_path), RunFolder(tmp_path / "run")
    folder.begin(then, then.config.plain())
    folder.inputs.write_text(json.dumps(then.digests()))
    assert folder.changed_inputs(load_case(net, tmp_path)) == ["network", "devices"]
    monkeypatch.setattr("dopf.runs.pipeline._finish", lambda chosen, *_: chosen.case.task)
    with pytest.warns(dopf.InputWarning, match="keeps its network, devices as they were"):
        resumed = dopf.run(folder.config, out=folder.path, resume=True)
    folder.results.write_text('{"format": 1, "policies": {"none": {}}}')
    with pytest.warns(dopf.InputWarning, match="keeps its network, devices as they were"):
        loaded, _ = dopf.open_run(folder.path).load("none")
    for task in resumed, loaded:
        assert task.devices.names == ("gen0", "sgen0")
        assert (task.network.v_max[2], task.devices.rating.q_max[1]) == (1.1, 0.5)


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
    net.ext_grid["vm_pu"] = 1.02
    net.sgen["reactive_capability_curve"] = False
    net.load.loc[[0, 2], "controllable"] = [True, False]
    pp.create_poly_cost(net, 1, "load", -5, cp2_eur_per_mw2=1)
    notes = " ".join(dopf.read_network(net).notes)
    for part in (
        "vm_pu of ext_grid 0 is outside the limits of the bus",
        "capability curve of sgen 0 is not used",
        "load 0: controllable, but without limits",
        "load 2: not controllable",
        "cost of load 2 is left out",
        "cost of load 1 is the stated curve",
    ):
        assert part in notes
