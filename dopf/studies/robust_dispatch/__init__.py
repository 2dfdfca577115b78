"""Reserve policies that are robust to sampling errors, against those that trust their samples."""

from dopf.studies.robust_dispatch.case import read_case
from dopf.studies.robust_dispatch.policies import plan
from dopf.studies.robust_dispatch.settings import Settings

__all__ = ["Settings", "plan", "read_case"]
