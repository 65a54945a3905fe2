"""Objects that turn freely: tumbling cells, laminography and the particles of cryo-EM."""

from pathlib import Path

from tomokit import Monitor, Result, Scan, Task, Workflow, hookimpl
from tomokit_free.options import FreeOptions


class Free(Workflow):
    """The volume of an object that turns freely, and each frame's rotation and shift, from no reference."""

    name = "free"
    axes = "theta:y:x"
    takes_start = honours_order = True
    options_type = FreeOptions
    options: FreeOptions

    @classmethod
    def claims(cls, scan: Scan) -> str | None:
        from tomokit_free.common_line import lack_of_axis

        return lack_of_axis(scan)

    def run(self, task: Task, monitor: Monitor) -> Result:
        from tomokit_free.stages import reconstruct  # Listing the parts should not load the method.

        return reconstruct(task, monitor, self.options)

    def export(self, result: Result, folder: Path) -> None:
        from tomokit_free.relion import write_half_maps, write_particles

        write_half_maps(folder, result)
        if "particles" in result.details:
            write_particles(folder / "particles.star", result)


@hookimpl
def tomokit_parts() -> list[type]:
    return [Free]
