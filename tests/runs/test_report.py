"""The verdict, the table and the figures, from evaluations that need no policy."""

import json
from pathlib import Path

import numpy as np
import pytest

import dopf
from dopf.report import feeder, table
from dopf.report.comparison import Comparison
from dopf.report.page import render_report
from dopf.report.sections import leading_sections
from dopf.report.units import Units
from dopf.report.verdict import verdict_on
from tests.sim import test_measures as village

DAY = Units("MW", "day")


def row(cost, voltage=1.04, loading=0.5, **more):
    """The metrics of a policy that is beyond any limit that it breaks on a quarter of the steps."""

    def case(value, limit, element):
        where = {"element": element, "time": "2024-06-01T12:15:00", "episode": 0, "step": 49}
        found = {"worst": max(value - limit, 0), "value": value, "limit": limit}
        return found | where | {"share": 0.25 * (value > limit)}

    limits = {"rating": case(loading, 1, "T1 at 4"), "voltage": case(voltage, 1.05, "18")}
    return {
        "cost": cost,
        "gap": None,
        "limits": limits,
        "violating_steps": max(each["share"] for each in limits.values()),
        "max_violation": max(each["worst"] for each in limits.values()),
        "voltage_min_pu": 0.99,
        "voltage_max_pu": voltage,
        "import_mwh": 0.0123,
        "failed_flows": 0,
    } | more


def test_the_verdict_names_the_cheapest_that_held_the_limits_and_where_the_others_broke_them():
    policies = {
        "none": row(1.0, 1.062, 2.52),
        "close": row(2.0, 1.05002),
        "dear": row(9.0),
        "good": row(5.0, storage_error=0.25),
        "day-ahead": row(4.0, foresight=True),
        "hindsight": row(3.0, foresight=True),
    }
    found = verdict_on(policies, "hindsight", DAY)
    assert found.headline.startswith("'good' is the cheapest method that held every limit")
    context = " ".join(found.context)
    assert "'hindsight' knows the future, so it is the bound" in context
    assert "0.250 MWh off its target" in context and "'day-ahead'" in context
    assert found.breaches[1] == (
        "'none' broke the limits on 25.0% of the steps: 1.062 p.u. at bus 18 (limit 1.05), on "
        "2024-06-01 at 12:15; 252% of the rating of branch T1 (at bus 4), on 2024-06-01 at 12:15."
    )
    assert "1.05002 p.u." in found.breaches[0] and "rating" not in found.breaches[0]
    lines = table.as_text({"policies": policies}).splitlines()[3:9]
    order = "hindsight", "day-ahead", "good", "dear", "close", "none"
    assert [x.split()[:2] for x in lines] == [
        [name, "held" if k < 4 else "broken"] for k, name in enumerate(order)
    ]


@pytest.mark.parametrize(
    ("policies", "said"),
    [
        ({"none": row(1, 1.06), "hindsight": row(2, 1.051)}, "No method held every limit"),
        ({"none": row(1, 1.06), "hindsight": row(2)}, "No method but 'hindsight' held every limit"),
        ({"none": row(2), "hindsight": row(1)}, "No limit ever binds"),
        ({"none": row(2), "hindsight": row(1, 1.05)}, "holds its limits without any control"),
    ],
)
def test_the_verdict_says_when_there_is_nothing_to_choose(policies, said):
    found = verdict_on(policies, "hindsight", DAY)
    assert said in " ".join([found.headline, *found.context])


def test_the_table_fits_a_terminal_and_shows_no_rounding_noise(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    wide = {"ci95": {"cost": 0.01, "violating_steps": 0.1}, "regret_share": 0.5, "gap": 1e35}
    policies = {f"local-feedback-untrained-{k}": row(k + 0.5, 1.06, **wide) for k in range(15)}
    policies["optimum"] = row(2.07e-37, gap=0.0, violation=3e-17, curtailed_mwh=6e-10)
    found = verdict_on(policies, "optimum", DAY)._asdict()
    text = table.as_text({"policies": policies, "verdict": found, "shown_in": {"power": "kW"}})
    assert max(map(len, text.splitlines())) <= 80
    assert "e-3" not in text and "e-17" not in text and "gap" not in text and "0.00000" not in text
    assert "kWh" in text and "12.30" in text


def test_batteries_off_their_targets_are_remarked_on_only_where_they_are():
    missed = {"target_shortfall_mwh": 0.0123, "target_surplus_mwh": 1e-12, "target_cost": 6.15}
    policies = {"mpc": row(1, **missed), "none": row(2, **dict.fromkeys(missed, 1e-12))}
    (remark,) = table.remarks(policies, {}, Units("kW", "day"))
    assert remark.startswith("mpc:") and "12.3 kWh below and 0 kWh above" in remark


def test_a_released_run_shows_which_policies_broke_a_limit():
    folder = Path(__file__).parents[1] / "stored" / "format-1" / "anm"
    policies = json.loads((folder / "results.json").read_text())["policies"]
    shown = dict(
        x.split()[:2] for x in str(dopf.open_run(folder)).split("\n\n")[0].splitlines()[3:]
    )
    assert policies["none"]["max_violation"] > 1e-3 and shown["none"] == "broken"
    assert shown["learned"] == "held"


def compared(coordinates=None, **rows):
    task, own = village.task(), {name: village.scored(each) for name, each in rows.items()}
    network = task.network.replace(coordinates=coordinates)
    task = task.replace(model=task.model.replace(network=network))
    data = dopf.Dataset.of(task, village.SERIES.iloc[next(iter(rows.values()))])
    metrics = {name: x.metrics() | x.grid_metrics() for name, x in own.items()}
    case = dopf.Case(None, task, data, data, data, ())
    return Comparison(case, None, None, list(own)[-1], {}, own, {}, metrics, {}, [], [], 0.0)


def test_the_feeder_lies_at_its_coordinates_with_its_overloaded_branch_marked():
    comparison = compared(np.array([[np.nan, np.nan], [10.0, 20.0], [40.0, 60.0]]), none=[1, 2])
    (panel, _), own = feeder.feeder(comparison).axes, comparison.evaluations["none"]
    assert panel.get_title() == "none: 1 of 3 buses beyond a limit, 2 branches overloaded"
    marked = next(x for x in panel.collections if x.get_label() == "overloaded").get_segments()
    # The transformer's upper bus has no coordinates, and so lies at its lower one.
    assert sorted(line.tolist() for line in marked) == [[[10, 20], [10, 20]], [[10, 20], [40, 60]]]
    assert any(x.get_text().startswith(f"{own.loading.max():.0%}: ") for x in panel.texts)


def test_a_page_has_no_figure_of_violations_without_any_and_keeps_a_method_s_own():
    titles = [title for title, *_ in leading_sections(compared(none=[2], droop=[1]))]
    assert titles[:3] == ["Cost against violation", "Voltage and loading", "The feeder"]
    calm = compared(none=[1], droop=[1])
    earlier = "".join(
        f'<h2>{title}</h2>\n<p class="quiet">A caption.</p>\n<img alt="{title}" src="data:,">\n'
        for title in ("Voltage band", "Decision times")
    )
    page = render_report(calm, {}, {}, render_report(calm, {}, {}, earlier))
    assert "Decision times" in page and "Voltage band" not in page
    assert "Cost against violation" not in page and "kWh" in page
    assert page.index("is the cheapest method") < page.index("<table")
