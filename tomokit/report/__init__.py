"""A result for people to look at: as a page, a picture, a card in a notebook and a plot.

Only the plot is drawn with matplotlib, whose start-up alone would be a tenth of a default run.
"""

from tomokit.report.page import write_report
from tomokit.report.summary import write_summary

__all__ = ["write_report", "write_summary"]
