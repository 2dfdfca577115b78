"""The batteries, plants and profiles of pandapower and MATPOWER files, and costs in money."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.io.networks import _simbench_net
from tests import feeder

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.usefixtures("no_flows_in_reading")
SHORT = {"data.train.start": "2016-07-08", "data.test.end": "2016-07-18"}


def quietly(path, settings=None):
    with warnings.catch_warnings(action="ignore", category=dopf.InputWarning):
        return dopf.load_case(path, settings)


def test_a_simbench_day_is_pandapowers():
    simbench, code = pytest.importorskip("simbench"), "1-MV-urban--2-sw"
    both = {"series": ["network", "nl-prices"], "start": "2016-07-08"}
    case = quietly(
        f"simbench:{code}", {"data.train": both, "data.test": both | {"start": "2016-07-18"}}
    )
    assert case.test.episodes.shape == (7, 96)
    task, rows, net = case.task, np.arange(1, 96, 12), copy.deepcopy(_simbench_net(code))
    plants, cells = task.devices.groups
    assert cells.capacity == pytest.approx(net.storage.max_e_mwh)
    assert cells.rating.p_max == pytest.approx(net.storage.sn_mva, rel=1e-2)
    assert plants.rating.s_max == pytest.approx(net.sgen.sn_mva)
    kinds = [unit.kind for unit in task.network.equipment.units if not unit.cells]
    assert kinds.count("solar") == net.sgen.type.isin(["lv_RES", "PV_MV"]).sum() > 100
    day = case.test[rows]
    p = task.devices.limits(day).p_max * (np.arange(task.devices.size) < plants.size)
    flow = task.flow(dopf.Dispatch(p, 0.0), day)

    values = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    net.storage["p_mw"] = 0.0
    for k, time in enumerate(case.test.index[rows]):
        row = net.profiles["load"]["time"].tolist().index(f"{time:%d.%m.%Y %H:%M}")
        for table, column in ("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw"):
            net[table][column] = values[table, column].loc[row]
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        assert flow.vm[k, : len(net.bus)] == pytest.approx(net.res_bus.vm_pu, abs=1e-7)
        assert flow.source_p[k].sum() == pytest.approx(net.res_ext_grid.p_mw.sum(), abs=1e-6)
    assert np.isfinite(task.network.coordinates[: len(net.bus)]).all()
    with pytest.raises(dopf.InputError, match=f"no such grid; it has {code}"):
        dopf.read_network("simbench:1-MV-urban-2-sw")


@pytest.fixture
def village(tmp_path):
    """Ten days of profiles, over the night in which the clocks go back."""
    net = pp.create_empty_network()
    for place in range(3):
        pp.create_bus(net, 20.0, geodata=(place, 2.0))
    pp.create_ext_grid(net, 0)
    pp.create_lines(net, [0, 1], [1, 2], 2.0, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_load(net, 1, 0.4, 0.1, profile="house")
    pp.create_load(net, 1, 0.2, 0.0)
    pp.create_load(net, 2, 0.3, 0.1, const_z_p_percent=40, profile="house")
    pp.create_sgen(net, 2, 0.5, sn_mva=0.55, type="PV", profile="roof")
    pp.create_sgen(net, 1, 0.8, scaling=0.0, type="WP")
    pp.create_sgen(net, 1, 0.1, type="CHP")
    pp.create_storage(net, 1, 0.1, 0.6, soc_percent=25, min_e_mwh=0.06, max_p_mw=0.2, min_p_mw=-0.3)
    pp.create_storage(net, 1, -0.1, np.nan)
    times = pd.date_range("2021-10-26", "2021-11-04 23:00", freq="1h", tz="Europe/Berlin")
    clock, rising = times.strftime("%d.%m.%Y %H:%M"), np.arange(len(times)) / len(times)
    net["profiles"] = {
        "load": pd.DataFrame({"time": clock, "house_pload": rising, "house_qload": 1 - rising}),
        "renewables": pd.DataFrame({"time": clock, "roof": 0.5 * (times.hour == 12)}),
    }
    pp.to_json(net, tmp_path / "village.json")
    return tmp_path / "village.json"


def test_a_net_keeps_its_kinds_and_its_profiles_on_the_local_clock(village):
    with pytest.warns(dopf.InputWarning) as caught:
        case = dopf.load_case(village)
    said = " ".join(str(x.message) for x in caught)
    assert "storage1: the file states no capacity" in said and "sgen1: no profile" in said
    plants, cells = case.task.devices.groups
    assert dict(zip(plants.names, plants.profiles, strict=True)) == {
        "sgen0": "pv_sgen0",
        "sgen1": "wind",
        "sgen2": None,
    }
    assert plants.rating.p_max == pytest.approx([0.8, 0.1, 0.5])
    stated = cells.rating.p_min, cells.rating.p_max, cells.floor, cells.initial, cells.capacity
    assert np.ravel(stated) == pytest.approx([-0.2, 0.3, 0.06, 0.15, 0.6])
    assert str(case.test.index[0]) == "2021-11-03 00:00:00+01:00" and len(case.test) == 48
    assert any("left out: 2021-10-31" in note for note in case.notes)
    noon, share = case.test[12], (8 * 24 + 1 + 12) / 241
    assert noon.load_p == pytest.approx([0, 0.4 * share + 0.2, 0.3 * share])
    assert noon.load_q == pytest.approx([0, 0.1 * (1 - share), 0.1 * (1 - share)])
    assert noon.availability[2] == pytest.approx(0.5)
    assert case.task.network.coordinates.tolist() == [[0, 2], [1, 2], [2, 2]]

    with pytest.raises(dopf.InputError, match="profiles of village run from 2021-10-26"):
        quietly(village, {"data.test.start": "2022-01-01"})
    with pytest.raises(dopf.InputError, match="case33bw has none"):
        dopf.load_case("case33bw", {"data.test": "network"})


def test_a_battery_without_a_power_rating_is_named(village):
    net = pp.from_json(village)
    net.storage.loc[1, ["p_mw", "max_e_mwh"]] = 0.0, 1.0
    pp.to_json(net, village)
    with pytest.warns(dopf.InputWarning) as caught:
        dopf.load_case(village)
    assert any("storage1: the file states no power rating" in str(x.message) for x in caught)


PASSIVE = feeder.CASE + "mpc.gen(2:end, 8) = 0;\n"
STORAGE = "mpc.storage = [4 0 0 0.1 0.5 0.2 0.3 0.9 0.8 0.25 -0.1 0.05 0 0 0.01 0 1];"


def test_powermodels_storage_is_the_only_device(tmp_path):
    (path := tmp_path / "six.m").write_text(PASSIVE + STORAGE)
    with pytest.warns(dopf.InputWarning, match="standby losses of storage1"):
        (cells,) = dopf.load_case(path, SHORT).task.devices.groups
    limits = cells.rating.p_min, cells.rating.p_max, cells.rating.q_min, cells.rating.q_max
    assert np.ravel(limits) == pytest.approx([-0.2, 0.25, -0.1, 0.05])
    stated = cells.initial, cells.capacity, cells.charging, cells.discharging
    assert np.ravel(stated) == pytest.approx([0.1, 0.5, 0.9, 0.8])
    path.write_text(PASSIVE + STORAGE.replace("0.9 0.8", "90 80"))
    with pytest.raises(dopf.InputError, match="the battery storage1: charging"):
        quietly(path, SHORT)


def test_costs_are_money_unless_a_unit_has_its_own(tmp_path):
    (path := tmp_path / "six.m").write_text(PASSIVE)
    sunny, store = {"p_max": 1.0, "availability": "pv"}, {"p_max": 0.2, "capacity": 0.5}
    settings = SHORT | {
        "devices": [
            sunny | {"bus": 6},
            sunny | {"bus": 5, "curtailment": 2},
            {"bus": 4, "p_max": 1},
        ],
        "storage": [store | {"bus": 3}, store | {"bus": 2}, store | {"bus": 4, "degradation": 8}],
        "costs": {"curtailment": 30, "wear": 12},
    }
    case = dopf.load_case(path, settings)
    noon, dispatch = case.test[48], dopf.Dispatch([0.05, 0.05, 0.5, 0.1, -0.1, 0.1], [0.02] * 6)
    unused = noon.availability[0] - 0.05
    expected = [30 * unused / 4, 2 * unused**2 / 4, 0, 12 * 0.1 / 4, 0, 8 * (0.025 / 0.5) ** 2]
    assert unused > 0.1
    assert case.task.devices.cost(dispatch, noon) == pytest.approx(expected)
