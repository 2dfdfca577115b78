"""The report: one HTML file that needs nothing else."""

import html
import re
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import tomli_w

from dopf.report import table
from dopf.report.comparison import Comparison
from dopf.report.sections import closing_sections, leading_sections
from dopf.report.style import RC, data_url
from dopf.sim.dataset import Dataset

#: A section of the page: its title, its caption and its figure.
_SECTION = re.compile(r'<h2>(.*)</h2>\n<p class="quiet">(.*)</p>\n<img alt=".*" src="(.*)">')


def render_report(
    comparison: Comparison, config: dict[str, Any], versions: dict[str, str], earlier: str = ""
) -> str:
    """``earlier`` is the page of a run that methods are added to, whose own figures are kept."""
    case = comparison.case
    first, last = [], []
    if comparison.evaluations:
        first, last = leading_sections(comparison), closing_sections(comparison)
    with matplotlib.rc_context(RC):
        drawn = [
            (title, caption, data_url(draw(comparison)))
            for title, caption, draw in [*first, *comparison.sections, *last]
        ]
    kept: list[Any] = [tuple(map(html.unescape, section)) for section in _SECTION.findall(earlier)]
    drawn[len(first) : len(first)] = [x for x in kept if x[0] not in [y[0] for y in drawn]]
    periods = {} if case.train is case.test else {"Training": case.train}
    periods |= {} if case.validation is case.train else {"Validation": case.validation}
    periods["Test"] = case.test
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(
        featured=comparison.featured,
        network=case.task.network,
        devices=case.task.devices.size,
        table=table.rows(comparison.metrics),
        columns=table.legend(comparison.metrics, case.test.episodic),
        remarks=table.remarks(comparison.metrics, comparison.skipped),
        sections=drawn,
        periods={k: _describe(v) for k, v in periods.items()},
        notes=comparison.notes,
        config=tomli_w.dumps(config),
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
