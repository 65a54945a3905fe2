"""Whether to trust an estimate, judged from the data alone."""

from tomokit.assessment.evidence import Assessment
from tomokit.assessment.verdict import assess

__all__ = ["Assessment", "assess"]
