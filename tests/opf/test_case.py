import json

import numpy as np
import pandas as pd
import pytest

import dopf
from dopf.errors import InputError
from dopf.grid import Cost
from dopf.opf import nonlinear
from dopf.opf.case import MODELS, solve_opf

# A cheap generator sends power over a lossless line to a load beside a dear one.
TWO_BUSES = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.05 0.95; 2 2 100 0 0 0 1 1 0 110 1 1.05 0.95];
mpc.gen = [1 0 0 90 -90 1 100 1 200 0; 2 0 0 90 -90 1 100 1 70 0];
mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 10 0 0 0 0 0; 1 0 0 3 0 0 20 400 70 1900];
"""


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "two.m"
    path.write_text(TWO_BUSES)
    return dopf.read_network(path)


def with_line(network, **changes):
    return network.replace(branches=network.branches.replace(**changes))


@pytest.mark.parametrize("model", ["dc", "lindistflow"])
def test_a_rating_splits_the_prices(two, model):
    result = solve_opf(with_line(two, rating=np.full(2, 60.0)), model)
    np.testing.assert_allclose(result.p, [60, 40], rtol=1e-6)
    np.testing.assert_allclose(result.price_p, [10, 30], rtol=1e-5)
    assert result.objective == pytest.approx(10 * 60 + 20 * 20 + 30 * 20)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_an_angle_limit_caps_the_transfer(two, model):
    result, angle = solve_opf(with_line(two, angle_max=np.array([3.0])), model), np.deg2rad(3)
    # The voltages are free, so they rise to their limit.
    sent = 1000 * (angle if model == "dc" else 1.05**2 * np.sin(angle))
    assert result.p[0] == pytest.approx(sent, rel=1e-6)
    assert result.objective == pytest.approx(10 * sent + 400 + 30 * (80 - sent), rel=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_an_infeasible_case_names_its_limit(two, model):
    result = solve_opf(with_line(two, rating=np.array([20.0, np.inf])), model)
    assert (result.status, result.objective) == ("infeasible", None)
    assert "the rating of 20 MVA of branch 1-2 at bus 1" in result.message
    assert result.unmet[0].excess == pytest.approx(50, abs=0.1)
    assert json.loads(json.dumps(result.summary()))["generators"] == []


def test_crossed_limits_are_named(two):
    crossed = two.generators.limits.replace(p_min=np.array([0.0, 80.0]))
    result = solve_opf(two.replace(generators=two.generators.replace(limits=crossed)))
    assert result.status == "infeasible" and "gen2" in result.message


def test_a_stopped_solver_is_not_called_infeasible(two, monkeypatch):
    monkeypatch.setitem(nonlinear._OPTIONS, "max_iter", 2)
    result = solve_opf(two)
    assert result.status == "not_converged"
    assert "Maximum_Iterations_Exceeded" in result.message


def test_a_concave_cost_needs_the_ac_model(two):
    network = two.replace(generators=two.generators.replace(cost_p=Cost.quadratic([0, -0.01], 10)))
    with pytest.raises(InputError, match="cost of gen2 is not convex"):
        solve_opf(network, "dc")
    assert solve_opf(network).objective == pytest.approx(1000 - 0.01 * 70**2)


def test_without_costs_the_generation_is_least(two):
    free = two.generators.replace(cost_p=Cost.quadratic(np.zeros(2)))
    result = solve_opf(with_line(two, r=np.array([0.05])).replace(generators=free))
    assert result.p[1] == pytest.approx(70, rel=1e-6)
    assert result.objective == pytest.approx(result.p.sum())
    assert "total generation" in result.notes[0]


def test_the_summary_of_the_built_in_feeder():
    network = dopf.read_network("case33bw")
    summary = json.loads(json.dumps(solve_opf(network, "socp").summary(), allow_nan=False))
    # Baran and Wu's 202.68 kW of losses on 3.715 MW of load, at 20 per MW.
    assert summary["objective"] == pytest.approx(20 * (3.715 + 0.20268), rel=1e-5)
    assert summary["relaxation_gap"] < 1e-6 and summary["ac_violation"] < 1e-6
    assert summary["nodes"][17]["vm"] == pytest.approx(0.9131, abs=1e-4)
    with pytest.raises(InputError, match="unknown OPF model 'sdp'"):
        solve_opf(network, "sdp")


@pytest.mark.parametrize("name", ["case30Q", "case_RTS_GMLC", "case300"])
@pytest.mark.filterwarnings("ignore::dopf.errors.InputWarning")
def test_matpowers_optima(reference_data, name):
    known = pd.read_csv(reference_data / "matpower" / "opf.csv", index_col="case").loc[name]
    network = dopf.read_network(f"matpower:{name}")
    assert solve_opf(network, "ac").objective == pytest.approx(known.ac_objective, rel=1e-5)
    assert solve_opf(network, "dc").objective == pytest.approx(known.dc_objective, rel=1e-5)
    assert solve_opf(network, "socp").objective < known.ac_objective
