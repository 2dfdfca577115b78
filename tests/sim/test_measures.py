"""The limits and the energies of an evaluation, against pandapower's own time series."""

import functools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import dopf
from dopf.cases.equipment import inverters_of
from dopf.cases.units import Device
from dopf.grid.equipment import Equipment, Installation
from dopf.report.statistics import over_seeds
from dopf.sim.evaluation import assess
from dopf.sim.measures import renewable_peaks

TIMES = pd.date_range("2024-06-01 11:00", periods=4, freq="15min")
#: The load as a multiple of the file's, and the sun. The last row is beyond voltage collapse.
SERIES = pd.DataFrame({"load": [4.0, 1.0, 0.2, 60.0], "pv": [0.0, 0.5, 1.0, 0.0]}, TIMES)
#: MW of the solar plant, which has 0.4, and of the engine, which has 0.1.
POWER = np.array([[0.0, 0.0], [0.1, 0.02], [0.36, 0.0], [0.0, 0.0]])


def village():
    net = pp.create_empty_network()
    limits = {"min_vm_pu": 0.95, "max_vm_pu": 1.05}
    grid = pp.create_bus(net, 20, min_vm_pu=1.0, max_vm_pu=1.0)
    station, farm = (pp.create_bus(net, 0.4, **limits) for _ in range(2))
    pp.create_ext_grid(net, grid)
    pp.create_transformer(net, grid, station, "0.25 MVA 20/0.4 kV", max_loading_percent=100)
    pp.create_line(net, station, farm, 0.15, "NAYY 4x150 SE", max_loading_percent=100)
    pp.create_load(net, farm, 0.04, 0.01)
    return net


@functools.cache
def task():
    network = dopf.read_network(village())
    bus = network.node_names[2]
    units = [Device(bus=bus, p_max=0.4, availability="pv"), Device(bus=bus, p_max=0.1, name="gas")]
    return dopf.Task.of(network, inverters_of(units, network)).quick()


def scored(rows, timed=True):
    frame = SERIES.iloc[rows]
    data = dopf.Dataset.of(task(), frame if timed else frame.reset_index(drop=True))
    return assess(task(), data, dopf.Dispatch(POWER[rows], 0 * POWER[rows]))


def test_the_metrics_are_those_of_pandapower():
    net, rows = village(), []
    pp.create_sgen(net, 2, 0.0)
    for load, power in zip(SERIES["load"][:3], POWER.sum(axis=1), strict=False):
        net.load.scaling, net.sgen.p_mw = load, power
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        branches = pd.concat([net.res_line, net.res_trafo])
        loading, lost = branches.loading_percent.max() / 100, branches.pl_mw.sum()
        rows.append((net.res_bus.vm_pu[2], loading, lost, net.res_ext_grid.p_mw[0]))
    vm, loading, lost, imported = np.transpose(rows)
    own = scored([0, 1, 2])
    metrics, network = own.grid_metrics(), task().network
    np.testing.assert_allclose(own.loading, loading, rtol=1e-6)
    assert metrics["losses_mwh"] == pytest.approx(lost.sum() / 4)
    assert metrics["import_mwh"] == pytest.approx(imported.sum() / 4)
    assert metrics["curtailed_mwh"] == pytest.approx((0.1 + 0.04) / 4)
    assert (metrics["voltage_min_pu"], metrics["voltage_max_pu"]) == pytest.approx(vm[[0, 2]])
    voltage, rating = metrics["limits"]["voltage"], metrics["limits"]["rating"]
    assert (voltage["value"], voltage["worst"]) == pytest.approx((vm[2], vm[2] - 1.05))
    assert (rating["value"], rating["worst"]) == pytest.approx((loading[2], loading[2] - 1))
    assert voltage["element"] == network.node_names[2]
    assert rating["element"].startswith(network.branches.names[0])
    assert voltage["time"] == rating["time"] == "2024-06-01T11:30:00"
    assert vm[0] < 0.95 and loading[0] < 1
    assert (voltage["share"], rating["share"]) == (2 / 3, 1 / 3)
    assert metrics["violating_steps"] == 2 / 3


def test_the_kind_in_the_file_decides_what_counts_as_curtailment():
    solar, engine = task().devices.names
    data = dopf.Dataset.of(task(), SERIES[:3])
    kinds = {solar: "generator", engine: "wind"}
    units = tuple(
        Installation(x, kind, (), 0, 0, 0, 0, generators=(x,)) for x, kind in kinds.items()
    )
    network = task().network.replace(equipment=Equipment(units))
    described = task().replace(model=task().model.replace(network=network))
    assert list(renewable_peaks(task(), data)[0]) == [0.4, 0.0]
    assert list(renewable_peaks(described, data)[0]) == [0.0, 0.1]


def test_a_limit_that_holds_names_the_nearest_element_that_is_not_the_slack():
    voltage = scored([1], timed=False).limits["voltage"]
    assert voltage["worst"] == voltage["share"] == 0 and voltage["time"] is None
    assert voltage["element"] == task().network.node_names[2] and 1 < voltage["value"] < 1.05


@pytest.mark.filterwarnings("ignore:.*is an outlier")
def test_a_failed_flow_is_beyond_every_limit_and_in_no_energy():
    held, mixed, failed = (scored(rows, False).grid_metrics() for rows in ([1], [1, 3], [3]))
    assert mixed["violating_steps"] == mixed["limits"]["rating"]["share"] == 0.5
    assert mixed["import_mwh"] == held["import_mwh"]
    assert failed["import_mwh"] is None and failed["limits"]["voltage"]["share"] == 1


def test_several_seeds_have_the_worst_case_and_the_mean_share():
    seeds = [scored(rows).grid_metrics() for rows in ([0, 1], [1, 2], [3])]
    rating = over_seeds(seeds)["limits"]["rating"]
    assert rating == seeds[1]["limits"]["rating"] | {"share": pytest.approx((0 + 0.5 + 1) / 3)}
    assert over_seeds(seeds[:2])["voltage_min_pu"] == seeds[0]["voltage_min_pu"]


@pytest.mark.filterwarnings("ignore:.*ignores the branch ratings")
def test_a_simulator_shows_neither_losses_nor_ratings():
    simulated = dopf.with_simulator(task(), lambda load_p, *_: 1 - load_p)
    data = dopf.Dataset.of(simulated, SERIES[:2])
    metrics = assess(simulated, data, dopf.Dispatch(POWER[:2], 0 * POWER[:2])).grid_metrics()
    assert metrics["losses_mwh"] is None and list(metrics["limits"]) == ["voltage"]
    assert metrics["limits"]["voltage"]["value"] == pytest.approx(1 - 0.16)
