"""The solver `tv`."""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from tomokit import Estimate, Finding, Monitor, Problem, Slab, Solver, State
from tomokit_linear.admm import Admm
from tomokit_linear.data_term import DataTerm
from tomokit_linear.fbp import FilteredBackProjection
from tomokit_linear.regularisers import GivenPrior, Variation, VolumeVariation
from tomokit_linear.schedule import Fit, Stage, TvOptions
from tomokit_linear.slab_rays import SlabRays
from tomokit_linear.start import direct_coefficients, gains_nothing, without_streaks
from tomokit_linear.views import Views
from tomokit_linear.volume_admm import fit_to_back_projection, fit_to_frames

LARGEST_CONE = 25_000_000
"""The most voxels that are fitted to a cone's frames at once. Each takes about 200 bytes."""

SLOW_WORK = 2**30
"""The most frames × width³ for a cone without the fast projection. A fit to so many takes minutes on one core."""

NEAREST_SOURCE = 0.6
"""In widths of the image, from the axis. A nearer source all but touches the volume."""

SLAB_SHARE = 0.5
"""A slab needs only this share of the iterations, as it starts from a back-projection."""

OVERLAP = 4
"""The slices on each side of a slab that are denoised with it, so that there is no seam."""

FDK_NOTE = Finding(
    "reliable",
    "The cone is too large or too wide to be fitted to its frames, so its FDK volume was denoised instead.",
    "With few views or a missing wedge, --set fit=frames gives a better volume, in more time and memory.",
)

DIRECT_NOTE = Finding(
    "reliable",
    "Where the data are so good that the prior changes nothing, the image is their filtered back-projection.",
    "Fit them anyway with --set tolerance=0.",
)

NOTES = ("released", "direct")


class TotalVariation(Solver):
    """Least squares with a total-variation prior, from known angles.

    A prior that is given takes the place of the total variation.
    Each layer is solved by itself, so its image does not depend on the others or on their common scale.
    Where a cone or a nodding axis mixes the slices, they are solved together.
    """

    name = "tv"
    default_representation = "pixel"
    needs_angles = True
    takes_start = True
    honours_instrument = True
    honours_prior = True
    options_type = TvOptions
    options: TvOptions

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        views, basis, options = Views.of(problem), problem.representation, self.options
        given = None if start is None else start.image
        first = direct_coefficients(problem) if given is None else basis.analyze(given).expand(len(views.means), -1)
        may_skip = given is None and problem.prior is None and options.tolerance > 0
        project, slices = problem.project(views.angles), len(views.means)
        instrument, stabilised = problem.instrument, views
        if not instrument.is_linear:
            stabilised = Views.of(replace(problem, layers=instrument.stabilise(problem.layers)))

        regulariser = Variation(options.strength) if problem.prior is None else GivenPrior(problem.prior)
        images, notes, fit = _restored(monitor.resumed(), problem.device)
        for index in range(len(images), slices):
            data = DataTerm(instrument, views.means[index], stabilised.means[index])
            admm = Admm(project, basis, data, views.counts[:, None], problem.sigma, regulariser)
            own = first[index]
            fit = fit or Fit(admm.begin(without_streaks(basis, own, len(views.angles)) if given is None else own))
            while not fit.done:
                is_first = may_skip and fit.stage == Stage.FREE and fit.steps == 0
                fit, misfit = fit.advanced(admm, options)
                if is_first:
                    direct = own if options.constraints == "never" else basis.constrain(own)
                    if gains_nothing(fit.iterate.coefficients, direct):
                        fit, notes = Fit(replace(fit.iterate, feasible=direct), done=True), notes | {"direct"}
                image = partial(basis.synthesize, fit.iterate.feasible)
                monitor.progress((index + fit.fraction(options)) / slices, regulariser.stage, misfit, image)
                monitor.checkpoint(partial(_state, images, notes, fit))
            images.append(basis.synthesize(fit.iterate.feasible))
            notes, fit = notes | ({"released"} if fit.was_released(options) else set()), None
        findings = (*[_release_note(basis.name)] * ("released" in notes), *[DIRECT_NOTE] * ("direct" in notes))
        return Estimate(image=torch.stack(images).squeeze(0), angles=problem.angles, findings=findings)

    def solve_slab(self, slab: Slab, monitor: Monitor) -> Estimate:
        basis = slab.problem.representation
        options = self.options.model_copy(update={"iterations": max(4, round(SLAB_SHARE * self.options.iterations))})
        exact = options.fit == "frames" or (options.fit == "auto" and _is_affordable(slab))
        slab, wanted = slab.widened(math.inf if exact else OVERLAP)
        volume = FilteredBackProjection().solve_slab(slab, Monitor()).image
        assert volume is not None
        first = basis.analyze(volume)
        prior = slab.problem.prior
        regulariser = VolumeVariation(options.strength) if prior is None else GivenPrior(prior)
        admm = fit_to_frames(slab, regulariser) if exact else fit_to_back_projection(slab, first, regulariser)
        fit = Fit(admm.begin(first))
        while not fit.done:
            fit, misfit = fit.advanced(admm, options)
            monitor.progress(fit.fraction(options), regulariser.stage, misfit)
        released = fit.was_released(options)
        findings = (*[_release_note(basis.name)] * released, *[FDK_NOTE] * (options.fit == "auto" and not exact))
        return Estimate(
            image=basis.synthesize(fit.iterate.feasible[wanted]), angles=slab.problem.angles, findings=findings
        )


def _is_affordable(slab: Slab) -> bool:
    """Whether `fit=auto` fits the frames."""
    (count, _, size), distance = slab.problem.layers.shape, abs(slab.source_distance)
    quick = SlabRays(slab).are_fast or (count * size**3 <= SLOW_WORK and distance > NEAREST_SOURCE * size)
    return math.isinf(distance) or (quick and slab.widened()[0].slices * size**2 <= LARGEST_CONE)


def _release_note(representation: str) -> Finding:
    reason = (
        f"The data contradict the constraints of {representation!r}, such as its sign, so they were dropped. "
        "Phase contrast, a wrong background or wrong angles do this."
    )
    return Finding("reliable", reason, "Impose them anyway with --set constraints=always.")


def _state(images: list[Tensor], notes: set[str], fit: Fit) -> State:
    flags = {name: torch.tensor(name in notes) for name in NOTES}
    return fit.state() | flags | {"images": torch.stack(images) if images else torch.empty(0)}


def _restored(state: State | None, device: torch.device) -> tuple[list[Tensor], set[str], Fit | None]:
    if state is None:
        return [], set(), None
    return list(state["images"].to(device)), {name for name in NOTES if state.get(name)}, Fit.restored(state, device)
