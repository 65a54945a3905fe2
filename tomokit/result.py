"""What a run returns: a reconstruction that can show and save itself."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tomokit.reconstruction import Reconstruction
from tomokit.storage.result_file import read_result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Reconstruction):
    """A reconstruction, in the input's units and the input's order of projections.

    A notebook shows it as a picture with the verdict. `plot` draws it, and `save` writes it with its report.
    """

    # The report's libraries load on first use, so that a script that wants only the arrays does not wait for them.

    def plot(self, kind: str = "image", *, ax: "Axes | None" = None) -> "Axes":
        """Draw on the matplotlib axes `ax`, or in a new figure, and return the axes.

        `kind` is `image`, `pmf`, `frc`, `residuals`, `angle_uncertainty`, `history` or the title of an exhibit. It may
        also be any of `shifts`, `magnifications`, `heights`, `slants` and `nods` that the result has, and for a stack
        `angles`. `image` shows the middle slice of a volume, and all objects if there are several.
        """
        from tomokit.report.plotting import plot

        return plot(self, kind, ax)

    def save(self, folder: str | Path, *, force: bool = False) -> Path:
        """Write result.h5, the exports, the picture and the report into `folder`, and return the report's path.

        Either all files appear or none does. A folder that holds an earlier result is refused, unless `force` lets
        that result and the files that belong to it be replaced. A workflow's own files, such as a filament's map, are
        written too.
        """
        from tomokit.saving import save_folder

        return save_folder(Path(folder), self, force)

    def __repr__(self) -> str:
        from tomokit.report.facts import one_line

        return one_line(self)

    def _repr_html_(self) -> str:
        from tomokit.report.page import render

        return render("card.html", self)


def load_result(path: str | Path) -> Result:
    """The result in a run's folder or an HDF5 file. A volume stays on disk until it is sliced."""
    return Result(**vars(read_result(path)))
