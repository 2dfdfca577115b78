"""Active network management: lookahead policies against one trained through the simulator."""

from dopf.studies.anm.case import read_case
from dopf.studies.anm.policies import plan
from dopf.studies.anm.settings import Settings

__all__ = ["Settings", "plan", "read_case"]
