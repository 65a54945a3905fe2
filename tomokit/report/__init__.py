"""A result for people to look at.

Both files are drawn without matplotlib, whose start-up alone would be a tenth of a default run.
"""

from tomokit.report.page import write_report
from tomokit.report.summary import write_summary

__all__ = ["write_report", "write_summary"]
