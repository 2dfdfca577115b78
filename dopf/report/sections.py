"""The sections that a case's report has, whichever methods it compares."""

from dopf.report import days, figures, hosting, management
from dopf.report.comparison import Comparison, Section
from dopf.report.feeder import feeder

_ON_AC = "Every step is scored on the AC flow."


def leading_sections(comparison: Comparison) -> list[Section]:
    """Those ahead of the methods' own."""
    if "return" in next(iter(comparison.metrics.values())):
        return management.sections(comparison)
    if not comparison.case.test.episodic:
        return [("Cost per step", _ON_AC, figures.costs)]
    caption = "A day of median price spread. Injection is positive."
    return [
        ("Accumulated cost", _ON_AC, days.accumulated_costs),
        ("Dispatch by resource", caption, days.dispatch),
    ]


def closing_sections(comparison: Comparison) -> list[Section]:
    """The voltages, and the training curves if anything was trained."""
    band = "From the lowest to the highest voltage of the network. Dashes mark the limits."
    worst = "Each bus at its worst voltage of the test data. A red ring marks a broken limit."
    found: list[Section] = [
        ("Voltage band", band, figures.voltage_bands),
        ("The feeder", worst, feeder),
    ]
    found += hosting.sections(comparison)
    if comparison.histories:
        betas = [h[0]["beta"] for h in comparison.histories.values() if "beta" in h[0]]
        under = f", under a chance constraint with beta = {betas[0]:.2g}" if betas else ""
        found.append(("Training", f"Means over the batches{under}.", figures.training_curves))
    return found
