"""The report of ``safe-proxy``."""

from dopf.report.sections import step_by_step

sections = step_by_step
