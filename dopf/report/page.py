"""The report: one HTML file that needs nothing else."""

import html
import re
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import tomli_w

from dopf.report import table
from dopf.report.comparison import Comparison
from dopf.report.sections import GENERAL, closing_sections, leading_sections
from dopf.report.style import RC, data_url
from dopf.report.verdict import held
from dopf.sim.dataset import Dataset
from dopf.sim.measures import dated
from dopf.sim.task import Task

#: A section of the page: its title, its caption and its figure.
_SECTION = re.compile(r'<h2>(.*)</h2>\n<p class="quiet">(.*)</p>\n.*<img alt=".*" src="(.*?)">')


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
    renewed = {*GENERAL, *(title for title, *_ in drawn)}
    drawn[len(first) : len(first)] = [section for section in kept if section[0] not in renewed]
    periods = {} if case.train is case.test else {"Training": case.train}
    periods |= {} if case.validation is case.train else {"Validation": case.validation}
    periods["Test"] = case.test
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8"))
    return template.render(
        verdict=comparison.verdict,
        choice=comparison.choice,
        policies=[(name, held(comparison.metrics[name])) for name in comparison.ranked],
        limits=_limits(case.task),
        network=case.task.network,
        devices=case.task.devices.size,
        tables=table.tables(comparison.metrics, comparison.units),
        remarks=table.remarks(comparison.metrics, comparison.skipped, comparison.units),
        several_seeds=any("seeds" in own for own in comparison.metrics.values()),
        sections=drawn,
        periods={k: _describe(v) for k, v in periods.items()},
        notes=comparison.notes,
        config=tomli_w.dumps(config),
        versions=versions,
    )


def _describe(data: Dataset) -> str:
    if not data.timed:
        return f"{len(data):,} independent samples of {data.origin}"
    seconds = data.step or 0
    steps = f"steps of {seconds:g} s" if seconds % 60 else f"steps of {seconds / 60:g} min"
    if not dated(data) and data.episodic:
        return "{:,} episodes of {} {}, of {}".format(*data.episodes.shape, steps, data.origin)
    first, last = (f"{data.index[i]:%Y-%m-%d %H:%M}" for i in (0, -1))
    return f"{len(data):,} {steps}, {first} to {last}, from '{data.origin}'"


def _limits(task: Task) -> str:
    """The limits that were checked."""
    network, found = task.network, []
    free = ~np.isin(np.arange(network.size), network.source.node)
    for side, limits in ("at least", network.v_min[free]), ("at most", network.v_max[free]):
        if len(real := np.unique(limits[(limits > 0) & np.isfinite(limits)])):
            varying = f" to {real[-1]:g}" * (len(real) > 1)
            found.append(f"voltage {side} {real[0]:g}{varying} p.u.")
    if rated := len(np.unique(network.branches.terminal_branch[task.rated])):
        found.append(f"the ratings of {rated:,} of {len(network.branches.names):,} branches")
    return ", ".join(found).removesuffix(".") or "none"
