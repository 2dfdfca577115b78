"""Agents that agree on a day's schedule over a changing graph, against the central optimum."""

from dopf.studies.consensus.case import read_case
from dopf.studies.consensus.policies import plan
from dopf.studies.consensus.settings import Settings

__all__ = ["Settings", "plan", "read_case"]
