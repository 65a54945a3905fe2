"""Cross-sections of twisted filaments, from their class averages."""

from pathlib import Path

from tomokit import Monitor, Result, Task, Workflow, hookimpl
from tomokit_filament.options import FilamentOptions


class Filament(Workflow):
    """The cross-section and crossover distance of a twisted filament, from its class averages."""

    name = "filament"
    axes = "theta:y:x"
    options_type = FilamentOptions
    options: FilamentOptions

    def run(self, task: Task, monitor: Monitor) -> Result:
        from tomokit_filament.stages import reconstruct  # Listing the parts should not load the method.

        return reconstruct(task, monitor, self.options)

    def export(self, result: Result, folder: Path) -> None:
        from tomokit_filament.relion import write_maps, write_poses

        write_maps(folder, result)
        write_poses(folder / "poses.star", result)


@hookimpl
def tomokit_parts() -> list[type]:
    return [Filament]
