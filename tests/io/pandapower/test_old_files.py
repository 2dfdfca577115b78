import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import dopf

LINE = {"length_km": 2.0, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.1, "c_nf_per_km": 0.0, "df": 1.0}
TAPS = {"tp_side": "hv", "tp_mid": 0, "tp_pos": 2, "tp_st_percent": 2.5, "tp_st_degree": 0.0}
WINDINGS = {"vn_hv_kv": 20.0, "vn_lv_kv": 0.4, "vsc_percent": 6.0, "vscr_percent": 1.0}
IRON = {"pfe_kw": 0.0, "i0_percent": 0.0, "shift_degree": 0.0, "parallel": 1}
UNIT = {"scaling": 1.0, "type": None, "sn_kva": None}
#: A net of pandapower 1.x: kW, and generation negative.
TABLES = {
    "bus": [{"vn_kv": kv, "type": "b"} for kv in (20.0, 20.0, 0.4)],
    "ext_grid": [{"bus": 0, "vm_pu": 1.0, "va_degree": 0.0}],
    "line": [{"from_bus": 0, "to_bus": 1, "imax_ka": 0.3, "parallel": 1} | LINE],
    "trafo": [{"hv_bus": 1, "lv_bus": 2, "sn_kva": 400.0} | TAPS | WINDINGS | IRON],
    "load": [{"bus": 2, "p_kw": 200.0, "q_kvar": 50.0} | UNIT],
    "sgen": [{"bus": 2, "p_kw": -30.0, "q_kvar": -10.0} | UNIT],
    "gen": [{"bus": 1, "p_kw": -500.0, "vm_pu": 1.0, "min_p_kw": -900.0, "max_p_kw": 0.0} | UNIT],
}


def saved(table):
    return {"_class": "DataFrame", "_object": table.to_json(orient="split"), "orient": "split"}


def written(path, version, costs):
    tables = {k: pd.DataFrame(v).assign(name=None, in_service=True) for k, v in TABLES.items()}
    tables["polynomial_cost"] = pd.DataFrame(costs, None, ["type", "element", "element_type", "c"])
    settings = {"version": version, "sn_kva": 1000.0, "f_hz": 50.0, "name": ""}
    if version < 1.6:
        content = {name: json.loads(table.to_json()) for name, table in tables.items()}
        content["parameters"] = {"parameter": settings}
    else:
        content = {name: saved(table) for name, table in tables.items()} | settings
    path.write_text(json.dumps(content))
    return path


@pytest.mark.parametrize(("version", "sign"), [(1.4, 1), (1.5, -1), (1.6, -1)])
def test_version_1_has_kilowatts_and_negative_generation(tmp_path, version, sign):
    costs = [("p", 0, "gen", [[sign * 0.04, 0]]), ("q", 0, "gen", [[1, 0]])]
    with pytest.warns(dopf.InputWarning, match="another of gen 0 is left out"):
        network = dopf.read_network(written(tmp_path / "net.json", version, costs))
    units = network.generators
    assert (network.base_mva, network.load_p[2], network.load_q[2]) == (1, 0.2, 0.05)
    assert (*units.p[1:], units.q[2]) == pytest.approx((0.5, 0.03, 0.01))
    assert (units.limits.p_min[1], units.limits.p_max[1]) == pytest.approx((0, 0.9))
    assert units.cost_p.polynomial[1].tolist() == [0, 40, 0]
    assert network.branches.ratio[1] == pytest.approx(1.05)
    assert np.hypot(network.branches.r[1], network.branches.x[1]) == pytest.approx(0.06 / 0.4)


@pytest.fixture(scope="module")
def version_2():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, [20, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer_from_parameters(
        net, 0, 1, 1, 20, 0.4, 0, 6, 0, 0, tap_side="hv", tap_neutral=0, tap_pos=1
    )
    net.trafo = net.trafo.drop(columns=["tap_dependency_table"], errors="ignore").assign(
        tap_step_percent=1.0, tap_dependent_impedance=True, vk_percent_characteristic=0
    )
    net.bus["geo"] = '{"coordinates": [null, null], "type": "Point"}'
    return json.loads(pp.to_json(net))["_object"] | {"version": "2.9.0", "format_version": "2.9.0"}


def with_objects(path, content, curve):
    points = json.dumps({"x_vals": [-2, 0, 2], "y_vals": [5, 6, 9]})
    thing = {"_module": "gone", "_class": "Thing", "_object": "{}"}
    tables = {
        "characteristic": {"object": [{"_module": "gone", "_class": curve, "_object": points}]},
        "controller": {"controller": [thing], "in_service": [True]},
        "meters": {"object": [thing], "in_service": [True]},
    }
    more = {name: saved(pd.DataFrame(table)) for name, table in tables.items()}
    broken = {"_class": "DataFrame", "_object": "in_service"}
    path.write_text(json.dumps(content | more | {"writer": thing, "group": broken}))
    return path


@pytest.mark.parametrize(("curve", "vk"), [("Characteristic", 7.5), ("SplineCharacteristic", 7.25)])
def test_old_and_unknown_objects_do_not_stop_the_reading(tmp_path, version_2, curve, vk):
    with pytest.warns(dopf.InputWarning, match="(controller|meters) 0 does not act") as caught:
        network = dopf.read_network(with_objects(tmp_path / "net.json", version_2, curve))
    assert len(caught) == 2
    assert network.branches.x[0] == pytest.approx(vk / 100)


def test_an_unknown_object_that_sets_an_impedance_is_refused(tmp_path, version_2):
    with pytest.raises(dopf.InputError, match="characteristics of an unknown kind: trafo 0"):
        dopf.read_network(with_objects(tmp_path / "net.json", version_2, "Mine"))
