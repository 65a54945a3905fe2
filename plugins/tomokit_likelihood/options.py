"""What a user can ask of `march`."""

from pydantic import Field

from tomokit import Options


class MarchOptions(Options):
    effort: float = Field(1.0, gt=0, le=100)
    """Scales the number of starts and of steps. Raise it when the verdict says that the starts disagree."""

    edges: bool = True
    """Whether to use the edge and positivity priors: to search faint data, and where held-out views favour them.
    A prior that is given replaces the edge prior in the last fits, and positivity stays."""
