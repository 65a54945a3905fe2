"""What the report shows of a filament."""

from collections.abc import Iterator

import torch

from tomokit import Exhibit
from tomokit.numerics import resample
from tomokit_filament.model.batches import Fits
from tomokit_filament.model.section import Sections
from tomokit_filament.output.rendering import comparisons, cross_sections
from tomokit_filament.preparation.averages import Averages, centred
from tomokit_filament.solving.finishing import Finished

TILE = 128  # Pixels along a picture.
SURROUND = 1.3  # The half width that is shown, in radii.


def of_polymorph(finished: Finished, sections: Sections, pixel: float, prefix: str) -> Iterator[Exhibit]:
    """`pixel` is in ångströms, and `prefix` begins each title."""
    solution, fit = finished.solution, finished.fit
    strips, device = solution.strips, fit.angles.device
    step = strips.length / TILE
    along = centred(TILE, device) * step
    across = centred(round(2 * SURROUND * strips.outline.radius / step), device) * step
    order = (fit.angles[0] % torch.pi).argsort()
    yield Exhibit(
        f"{prefix}Classes and reprojections",
        "Each class average is laid along x, beside the projection of the twisted cross-section. "
        "They should differ only by noise. Classes are numbered from 1, as in RELION.",
        comparisons(sections(strips.size), fit, strips, along, across)[order].flatten(0, 1).cpu().numpy(),
        tuple(label for place in solution.members[order].tolist() for label in (f"class {place + 1}", "reprojection")),
    )
    yield Exhibit(
        f"{prefix}Likelihood against the crossover",
        "The cross-section was fitted again at each distance. One sharp peak means that the classes fix the crossover.",
        (finished.profile * finished.profile.new_tensor([[pixel], [1]])).cpu().numpy(),
        ("crossover (Å)", "log-likelihood"),
    )
    if len(solution.rivals):
        answers = Fits.joined([each.of_strips(slice(1)) for each in (solution.fit, solution.rivals)])
        crossovers = (torch.pi * strips.length * pixel / torch.cat([fit.sweeps, solution.rivals.sweeps])).tolist()
        deficits = ["chosen", *(f"{deficit:,.0f} less likely" for deficit in solution.deficits.tolist())]
        places = centred(TILE, device) * (2 * SURROUND * strips.outline.radius / TILE)
        yield Exhibit(
            f"{prefix}Rival answers",
            "Other optima that the search met, with their crossovers and how far their log-likelihoods fall short.",
            cross_sections(answers, strips, 1, places).cpu().numpy(),
            tuple(f"{crossover:.0f} Å, {words}" for crossover, words in zip(crossovers, deficits, strict=True)),
        )


def of_junk(averages: Averages, places: list[int]) -> Exhibit:
    pictures = resample(resample(averages.pictures, TILE).mT, TILE).mT
    return Exhibit(
        "Junk classes",
        "These fit no view of any cross-section that was found, and were left out.",
        (pictures / pictures.std((1, 2), keepdim=True)).cpu().numpy(),
        tuple(f"class {place + 1}" for place in places),
    )
