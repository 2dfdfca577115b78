"""The report of ``local-feedback``."""

from dopf.report.sections import step_by_step

sections = step_by_step
