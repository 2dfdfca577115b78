"""The look that all figures share."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

WIDTH = 10.0
LIMIT: dict[str, Any] = {"color": "#b3261e", "linewidth": 0.9, "linestyle": (0, (4, 3))}
RC: dict[Any, Any] = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "date.converter": "concise",
    "svg.fonttype": "none",  # the browser has fonts for more scripts than Matplotlib
    "svg.hashsalt": "dopf",
}
_OTHERS: tuple[str, ...] = (
    "#8c8c8c",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#d55e00",
    "#56b4e9",
    "#7b52ab",
    "#8a6d00",
)
_OTHERS += ("#882255", "#44aa99", "#332288", "#a6c400", "#ff7f9e", "#5c3a21", "#00d0e0", "#c8b8e8")


def colours(names: Iterable[str], featured: str, reference: str | None) -> dict[str, str]:
    fixed = {featured: "#0072b2"} | ({reference: "#222222"} if reference else {})
    others = [name for name in names if name not in fixed]
    return fixed | {name: _OTHERS[i % len(_OTHERS)] for i, name in enumerate(others)}


def new_figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def legend_above(figure: Figure) -> None:
    """That of the first panel, for the whole figure."""
    lines, labels = figure.axes[0].get_legend_handles_labels()
    columns = int(110 // (max(map(len, labels)) + 4)) or 1
    figure.legend(lines, labels, loc="outside upper center", ncols=columns)


def spread_near_zero(set_scale: Callable[..., None], near: float, values: Any) -> None:
    """Keep an axis linear as far as ``near``, and make it logarithmic if any value lies beyond."""
    linear = 10.0 ** np.ceil(np.log10(max(near, 1e-6)))
    if (np.abs(values) > linear).any():
        set_scale("symlog", linthresh=linear, linscale=2)


def literal(name: str) -> str:
    """A name from a user's file, which Matplotlib must not read as mathematics."""
    return name.replace("$", r"\$")


def data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="svg", dpi=160, metadata=dict.fromkeys(("Date", "Creator")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
