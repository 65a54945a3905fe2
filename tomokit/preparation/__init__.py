"""From a scan as it was measured to line integrals that a solver can explain."""

from tomokit.preparation.options import PrepareOptions
from tomokit.preparation.prepared import Prepared
from tomokit.preparation.preparing import prepare

__all__ = ["PrepareOptions", "Prepared", "prepare"]
