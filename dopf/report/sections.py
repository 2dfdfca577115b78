"""The sections that several studies' reports have."""

from collections.abc import Callable

from matplotlib.figure import Figure

from dopf.report import figures
from dopf.report.feeder import feeder
from dopf.studies.comparison import Comparison

#: A title, a caption, and what draws the figure.
Section = tuple[str, str, Callable[[Comparison], Figure]]

VOLTAGE_BAND: Section = (
    "Voltage band",
    "From the lowest to the highest voltage of the network. Dashes mark the limits.",
    figures.voltage_bands,
)
COSTS: Section = ("Cost against the optimum", "Every step is scored on the AC flow.", figures.costs)
FEEDER: Section = (
    "The feeder",
    "Each bus at its worst voltage of the test data. A red ring marks a broken limit.",
    feeder,
)


def training(comparison: Comparison) -> list[Section]:
    """The training curves, if anything was trained."""
    if not comparison.histories:
        return []
    betas = [h[0]["beta"] for h in comparison.histories.values() if "beta" in h[0]]
    under = f", under a chance constraint with beta = {betas[0]:.2g}" if betas else ""
    return [("Training", f"Means over the batches{under}.", figures.training_curves)]


def step_by_step(comparison: Comparison) -> list[Section]:
    """The report of a study that scores each step against the optimum."""
    return [VOLTAGE_BAND, COSTS, FEEDER, *training(comparison)]
