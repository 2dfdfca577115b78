"""The report: one HTML file that needs nothing else."""

from pathlib import Path

import jinja2
import matplotlib
import tomli_w

from dopf.report import table
from dopf.report.style import RC, data_url
from dopf.sim.dataset import Dataset
from dopf.studies.comparison import Comparison
from dopf.studies.config import study_module


def render_report(comparison: Comparison, versions: dict[str, str]) -> str:
    case = comparison.case
    sections = study_module(case.config.study, "report").sections(comparison)
    with matplotlib.rc_context(RC):
        drawn = [(title, caption, data_url(draw(comparison))) for title, caption, draw in sections]
    periods = {} if case.train is case.test else {"Training": case.train}
    periods |= {} if case.validation is case.train else {"Validation": case.validation}
    periods["Test"] = case.test
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(
        plan=comparison.plan,
        network=case.task.network,
        devices=case.task.devices.size,
        table=table.rows(comparison.metrics),
        columns=table.legend(comparison.metrics, case.test.episodic),
        remarks=table.remarks(comparison.metrics),
        sections=drawn,
        periods={k: _describe(v) for k, v in periods.items()},
        notes=comparison.notes,
        config=tomli_w.dumps(case.config.plain()),
        versions=versions,
    )


def _describe(data: Dataset) -> str:
    if data.episodic:
        count, steps = data.episodes.shape
        return f"{count:,} episodes of {steps} steps of {data.step or 0:g} s, of {data.origin}"
    if not data.timed:
        return f"{len(data):,} independent samples of {data.origin}"
    first, last = (f"{data.index[i]:%Y-%m-%d %H:%M}" for i in (0, -1))
    return f"{len(data):,} steps of {data.step or 0:g} s, {first} to {last}, of {data.origin}"
