import jax
import numpy as np
import pytest

import dopf
from dopf.grid import validation
from dopf.io.networks import network_path
from tests.circuits import phasors, solved_by_opendss


@pytest.fixture(scope="module")
def network(everything):
    return dopf.read_network(everything)


def test_every_kind_of_element_matches_opendss(everything, network):
    error = phasors(dopf.power_flow(network)) - solved_by_opendss(everything, network)
    assert np.abs(error).max() < 1e-6


def test_the_built_in_feeder_matches_opendss():
    network = dopf.read_network("ieee13")
    error = phasors(dopf.power_flow(network)) - solved_by_opendss(network_path("ieee13"), network)
    assert np.abs(error).max() < 1e-7


@pytest.mark.parametrize(("name", "p", "q"), [("ieee13", 3.466, 2.102), ("ieee34", 1.769, 1.044)])
def test_built_in_feeders_have_the_published_load(name, p, q):
    network = dopf.read_network(name)
    assert (network.load_p.sum(), network.load_q.sum()) == pytest.approx((p, q))


@pytest.mark.parametrize(
    "name",
    [
        "4Bus-YY-Bal/4Bus-YY-Bal.DSS",
        "13Bus/IEEE13Nodeckt.dss",
        "37Bus/ieee37.dss",
        "123Bus/IEEE123Master.dss",
        "123Bus/IEEE123Switches.dss",
        "LVTestCase/Master.dss",
        "8500-Node/Master.dss",
        "8500-Node/Master-unbal.dss",
    ],
)
def test_the_standard_feeders_match_opendss_in_both_precisions(reference_data, name):
    path = reference_data / "opendss" / name
    network = dopf.read_network(path)
    expected = solved_by_opendss(path, network)
    assert np.abs(phasors(dopf.power_flow(network, fallback=False)) - expected).max() < 1e-5
    with jax.enable_x64(False):
        flow = dopf.power_flow(jax.tree.map(np.copy, network), fallback=False)
    assert flow.vm.dtype == np.float32
    assert np.abs(phasors(flow) - expected).max() < 1e-4


def test_ieee13_is_within_its_limits_at_nominal_load():
    network = dopf.read_network("ieee13")
    flow = dopf.power_flow(network)
    assert ((network.v_min < flow.vm) & (flow.vm < network.v_max)).all()
    assert 0.5 < dopf.branch_flows(network, flow).loading.max() < 1


def test_the_notes_give_the_state_of_the_controls(network):
    notes = " ".join(network.notes)
    assert "taps that OpenDSS settles on: reg +" in notes
    assert "bank off" in notes
    assert "Generator.wind, PVSystem.roof: not constant power to ground" in notes


def test_limits_spare_the_nodes_where_they_mean_nothing(network):
    free = {name for name, top in zip(network.node_names, network.v_max, strict=True) if top > 9}
    buses = {f"{bus}.{phase}" for bus in ("top", "far", "out", "mill") for phase in (1, 2, 3)}
    assert free == buses | {"shop.4", "low.4"}
    assert set(network.v_min) == {0.0, 0.95}


def test_only_stated_ratings_count(network):
    branches = network.branches

    def ratings(name):
        return branches.rating[branches.terminal_branch == branches.names.index(name)]

    assert ratings("Line.one") == pytest.approx(0.3 * 12.47 / 3**0.5)
    assert ratings("Reactor.jumper") == pytest.approx(0.25 * 12.47 / 3**0.5)
    assert ratings("Transformer.dd")[:3] == pytest.approx(1.5 * 0.9 / 3)
    assert ratings("Transformer.dy")[:3] == pytest.approx(0.6 / 3)
    assert np.isinf([*ratings("Line.two"), *ratings("Capacitor.delta")]).all()


def test_grounded_generators_keep_their_output_and_limits(network):
    units = network.generators
    diesel, farm = units.names.index("Generator.diesel.2"), units.names.index("PVSystem.farm.1")
    assert (units.p[diesel], units.q[diesel]) == pytest.approx((0.1, 0.02))
    assert (units.limits.p_max[farm], units.limits.s_max[farm]) == pytest.approx((0.2, 0.25))
    assert units.p[units.names.index("Storage.battery.1")] == pytest.approx(-0.03)
    assert units.slack.sum() == 6


def test_what_is_not_modelled_is_refused_in_one_message(read):
    lines = """
        New Isource.spark bus1=end amps=1
        New IndMach012.pump bus1=end kv=12.47 kw=50 kva=60
        New Vsource.series bus1=end bus2=other basekv=0.1
        New Load.other bus1=other kv=12.47 kw=5 model=2
        New Isource.idle bus1=end amps=1 enabled=no
    """
    with pytest.raises(dopf.InputError) as caught:
        read(lines)
    message = str(caught.value)
    assert all(name in message for name in ("Isource.spark", "IndMach012.pump", "Vsource.series"))
    assert "idle" not in message


@pytest.mark.parametrize("settings", ["bus1=end model=7", "bus1=end.1.2 phases=1 conn=delta"])
def test_a_generator_that_follows_no_load_law_is_refused(read, settings):
    with pytest.raises(dopf.InputError, match=r"Vmaxpu of: Generator\.weak"):
        read(f"New Generator.weak {settings} kv=15 kw=300 pf=1")


@pytest.mark.parametrize(
    ("element", "rated", "nominal"),
    [
        ("Load.odd bus1=end.1 phases=1 kv=12.47 kw=9", "12.47", "7.2"),
        ("Load.odd bus1=end.1.2 phases=1 conn=delta kv=7.2 kw=9", "7.2", "12.47"),
        ("Load.odd bus1=end kv=4.16 kw=9", "4.16", "12.47"),
        ("Generator.odd bus1=end kv=33 kw=9", "33", "12.47"),
        ("PVSystem.odd bus1=end kv=7.2 pmpp=9 kva=9", "7.2", "12.47"),
    ],
)
def test_a_rated_voltage_of_another_level_is_named(read, element, rated, nominal):
    message = rf"odd \({rated} kV, where bus end has {nominal} kV\)"
    with pytest.warns(dopf.InputWarning, match=message):
        assert "rated kV" in " ".join(read(f"New {element}").notes)


def test_a_refusal_names_the_rated_voltage_that_causes_it(read):
    with pytest.raises(dopf.InputError, match=r"rated kV does not fit .*Generator\.odd \(33 kV"):
        read("New Generator.odd bus1=end kv=33 kw=300 model=7")


def test_ratings_that_fit_raise_no_alarm(network):
    assert "rated kV" not in " ".join(network.notes)


@pytest.mark.filterwarnings("error::dopf.InputWarning")
def test_a_slight_misrated_load_is_only_noted(read):
    assert "Load.lamp (0.4 kV" in " ".join(read("New Load.lamp bus1=end kv=0.4 kw=0.1").notes)


def test_a_load_with_the_default_voltage_has_7200_volts_per_phase(read):
    network = read("New Load.heater bus1=end kw=90 model=2")
    assert network.load_models.v_nominal[-1] * network.base_kv[-1] == pytest.approx(7.2, 1e-12)


def test_load_behind_an_open_switch_is_left_out_with_a_warning(read):
    lines = "New Line.sw bus1=end bus2=off switch=y\nNew Load.dark bus1=off kw=9\nOpen Line.sw 1"
    with pytest.warns(dopf.InputWarning, match=r"off\.1.*Load\.dark"):
        network = read(lines)
    assert set(network.bus_names) == {"top", "end"}
    assert network.load_p.sum() == pytest.approx(0.3)


def test_load_that_nothing_leads_to_is_an_error(read):
    with pytest.raises(dopf.InputError, match=r"ned\.1: in an island.*Load\.typo"):
        read("New Load.typo bus1=ned.1 phases=1 kw=9")


def test_missing_voltage_bases_come_from_the_ratings(read):
    network = read("New Transformer.t buses=[end lv] kvs=[12.47 0.4]", bases="")
    assert network.base_kv * 3**0.5 == pytest.approx([12.47] * 6 + [0.4] * 3)
    assert "no voltage base" in network.notes[0]


def test_load_growth_counts(read):
    network = read("Set %growth=10 year=3")
    assert network.load_p.sum() == pytest.approx(0.3 * 1.1**2)


def test_load_beyond_collapse_is_explained(read):
    with pytest.raises(dopf.InputError, match="finds no power flow"):
        read("New Load.huge bus1=end kv=12.47 kw=90000 vminpu=0 vlowpu=0")


def test_too_many_nodes_are_refused(read, monkeypatch):
    monkeypatch.setattr(validation, "MAX_NODES", 5)
    with pytest.raises(dopf.InputError, match="6 nodes; the limit is 5"):
        read()
