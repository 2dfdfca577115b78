"""The sections that a case's report has, whichever methods it compares."""

from dopf.report import days, figures, hosting, management
from dopf.report.comparison import Comparison, Section
from dopf.report.feeder import feeder
from dopf.report.units import NOISE

_ON_AC = "Every step is scored on the AC flow."
#: The titles of the sections below, with those of release 9b0875a. Where methods are added to a
#: run, these are drawn anew, and its other sections are kept as they are.
GENERAL = (
    "Cost against violation",
    "Voltage and loading",
    "Voltage band",
    "The feeder",
    "Hosting capacity",
    "Cost per step",
    "Cost against the optimum",
    "Accumulated cost",
    "Dispatch by resource",
)


def leading_sections(comparison: Comparison) -> list[Section]:
    """Those ahead of the methods' own: first the limits, and then the costs."""
    costed = [own for own in comparison.metrics.values() if own["cost"] is not None]
    found: list[Section] = []
    if len(costed) > 1 and any(own["violating_steps"] for own in costed):
        caption = "A dot held every limit, and a cross did not. The lowest dot is the cheapest."
        found.append(("Cost against violation", caption, figures.cost_against_violation))
    rated = len(comparison.case.task.rated) > 0
    band = "From the lowest to the highest voltage of the network"
    band += ", and the loading of its most loaded branch" * rated + ". Dashes mark the limits."
    title = "Voltage and loading" if rated else "Voltage band"
    found.append((title, band, figures.voltage_and_loading))
    worst = "Each bus at the voltage that is nearest to a limit, or furthest beyond, at any time."
    found.append(("The feeder", worst, feeder))
    found += hosting.sections(comparison)
    if "return" in next(iter(comparison.metrics.values())):
        return found + management.sections(comparison)
    if any(abs(own["cost"]) > NOISE for own in costed):
        over_days: Section = "Accumulated cost", _ON_AC, days.accumulated_costs
        per_step: Section = "Cost per step", _ON_AC, figures.costs
        found.append(over_days if comparison.case.test.episodic else per_step)
    if comparison.case.test.episodic:
        caption = (
            "The day on which limits were broken most often or, if they never were, one of median "
            "price spread. Injection is positive."
        )
        found.append(("Dispatch by resource", caption, days.dispatch))
    return found


def closing_sections(comparison: Comparison) -> list[Section]:
    """The training curves, if anything was trained."""
    found: list[Section] = []
    if comparison.histories:
        betas = [h[0]["beta"] for h in comparison.histories.values() if "beta" in h[0]]
        under = f", under a chance constraint with beta = {betas[0]:.2g}" if betas else ""
        found.append(("Training", f"Means over the batches{under}.", figures.training_curves))
    return found
