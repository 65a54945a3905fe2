"""The solver `tv`."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from tomokit import Estimate, Finding, Monitor, Problem, Solver, State
from tomokit_linear.admm import Admm
from tomokit_linear.data_term import DataTerm
from tomokit_linear.schedule import Fit, Stage, TvOptions
from tomokit_linear.start import first_coefficients
from tomokit_linear.views import Views


class TotalVariation(Solver):
    """Least squares with a total-variation prior, from known angles.

    Each layer is solved by itself, so its image does not depend on the others or on their common scale.
    """

    name = "tv"
    default_representation = "pixel"
    needs_angles = True
    takes_start = True
    honours_instrument = True
    options_type = TvOptions
    options: TvOptions

    def run(self, problem: Problem, start: Estimate | None, monitor: Monitor) -> Estimate:
        views, basis, options = Views.of(problem), problem.representation, self.options
        first = first_coefficients(problem, start, len(views.angles))
        project, slices = problem.project(views.angles), len(views.means)
        instrument, stabilised = problem.instrument, views
        if not instrument.is_linear:
            stabilised = Views.of(replace(problem, layers=instrument.stabilise(problem.layers)))

        images, released, fit = _restored(monitor.resumed(), problem.device)
        for index in range(len(images), slices):
            data = DataTerm(instrument, views.means[index], stabilised.means[index])
            admm = Admm(project, basis, data, views.counts[:, None], problem.sigma, options.strength)
            fit = fit or Fit(admm.begin(first.expand(slices, -1)[index]))
            while not fit.done:
                fit = fit.advanced(admm, options)
                fraction = (index + fit.fraction(options)) / slices
                image = partial(basis.synthesize, fit.iterate.feasible)
                monitor.progress(fraction, "total variation", admm.misfit(fit.iterate.residual), image)
                monitor.checkpoint(partial(_state, images, released, fit))
            images.append(basis.synthesize(fit.iterate.feasible))
            released, fit = released or (fit.stage == Stage.RELEASED and options.constraints == "auto"), None
        findings = (_release_note(basis.name),) if released else ()
        return Estimate(image=torch.stack(images).squeeze(0), angles=problem.angles, findings=findings)


def _release_note(representation: str) -> Finding:
    reason = (
        f"The data contradict the constraints of {representation!r}, such as its sign, so they were dropped. "
        "Phase contrast, a wrong background or wrong angles do this."
    )
    return Finding("reliable", reason, "Impose them anyway with --set constraints=always.")


def _state(images: list[Tensor], released: bool, fit: Fit) -> State:
    return fit.state() | {
        "images": torch.stack(images) if images else torch.empty(0),
        "released": torch.tensor(released),
    }


def _restored(state: State | None, device: torch.device) -> tuple[list[Tensor], bool, Fit | None]:
    if state is None:
        return [], False, None
    return list(state["images"].to(device)), bool(state["released"]), Fit.restored(state, device)
