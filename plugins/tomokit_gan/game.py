"""Algorithm 1 of the paper, for a batch of independent starts."""

import math

import torch
from torch import Tensor

from tomokit import AngleModel, Problem
from tomokit.numerics import rebin_pmf
from tomokit_gan.critic import Critic
from tomokit_gan.features import RealProjections
from tomokit_gan.optimisers import Adam, ClippedDescent
from tomokit_gan.options import GanOptions
from tomokit_gan.readout import Templates, band_of
from tomokit_gan.stages import Stage

PAPER_SPREAD = 0.05  # Of the critic's first weights.
PMF_GRADIENT_NORM = 0.1
PENALISED_SHARE = 4  # One real projection in this many gives a point for the gradient penalty.
# A smooth log-PMF moves 1/h² as fast in its h-th harmonic. Up to this one, the scores make up for that.
PROMPT_HARMONICS = 3
REVIVAL_INTERVAL = 16
HEAD_START = 50  # Steps in which the generator's rate rises from zero, while a new critic learns.


class Game:
    """One stage of training: S images and PMFs, each against a critic of its own."""

    def __init__(
        self, problem: Problem, options: GanOptions, stage: Stage, projections: Tensor, images: Tensor, pmfs: Tensor
    ) -> None:
        """`projections` are whitened. The starts are the coefficients `images` (S, N) and full-turn `pmfs` (S, any)."""
        self.options, self.stage, self.generator = options, stage, problem.generator
        if options.flips:
            projections = torch.cat([projections, projections.flip(1)])
        self.real = RealProjections(projections, problem.sigma, stage.cycles, options.whitening, stage.least_spread)
        self.band = band_of(problem, stage.cycles, confined=stage.penalties is None)
        self.templates = Templates(problem, self.band, stage.bins, self.real.axes * self.real.gains, tabulated=True)
        self._offset = self.real.centre * self.real.gains
        self._noise = problem.sigma * self.real.gains if problem.sigma else None
        # Noisy copies of each template: enough to match the batch, in pairs whose noise cancels.
        self._draws = max(1, stage.batch // stage.bins // 2 * 2) if problem.sigma else 1
        if self._noise is not None and self._draws > 1:
            self._noise = torch.stack([self._noise, -self._noise])[:, None, None]
        self._score_filter = None if stage.harmonics is None else _score_filter(stage, problem.device)

        self.model = model = _stage_model(problem.angle_model, stage.bins, options)
        self.logits = logits = model.initial(rebin_pmf(pmfs, model.bins, fold=options.flips)).clone()
        self.spectrum = self.band.spectrum(images).clone()
        self.average = self.spectrum.clone()
        self.critic = Critic(len(logits), len(self._offset), stage.width, options.spectral_norm, problem.device)
        self.critic.randomise(PAPER_SPREAD if options.optimiser == "sgd" else None, self.generator)
        self.optimisers = self._optimisers()
        self.pmf = self._over_full_turn(model.log_pmf(self.logits).exp())
        self.average_pmf = self.pmf.clone()
        self._scores = torch.zeros_like(self.pmf)
        self._penalty_gradient = torch.zeros_like(self.spectrum)
        self.count = 0
        self.period = math.lcm(options.pmf_interval, options.penalty_interval, REVIVAL_INTERVAL)
        """Steps after which the pattern of work repeats."""

    def step(self, factor: float, critic_steps: int) -> None:
        """Update the critic `critic_steps` times and then the generator, at `factor` times their rates."""
        self.count += 1
        templates, adjoint = self.templates(self.spectrum)
        templates -= self._offset
        if self.stage.bounds.score and self.count % REVIVAL_INTERVAL == 0:
            self.critic.revive(self.real.draw(self.stage.batch, self.generator).expand(len(templates), -1, -1))
        for _ in range(critic_steps):
            # While the generator settles, a critic that slowed down too would lose sight of what is still wrong.
            self._update_critic(self._noisy(templates), factor if self.options.schedule == "steps" else 1.0)
        scores, slopes = self.critic.judge(self._noisy(templates))
        if self._draws > 1:
            scores, slopes = (values.unflatten(1, (self._draws, -1)).mean(1) for values in (scores, slopes))
        self._scores.lerp_(scores, 1 / self.options.pmf_interval)

        if self.options.optimiser == "adam":
            factor *= min(1, self.count / HEAD_START)
        pmf_steps, overdue = divmod(self.count - 1, self.options.pmf_interval)
        delay = int(self.stage.pmf_delay * self.stage.steps) // self.options.pmf_interval
        if not overdue and pmf_steps >= delay and self.logits.numel():
            drawn = self._update_pmf(self._scores, factor * self.stage.pmf_pace, 1 + pmf_steps - delay)
        elif not self.options.expected_counts:
            drawn = self._relaxed_counts(self.logits)
        counts = self.stage.batch * self.pmf if self.options.expected_counts else drawn
        if (self.count - 1) % self.options.penalty_interval == 0 and self.stage.penalties is not None:
            self._apply_priors()
        ascent = adjoint(slopes.mul_(counts[..., None]))
        self.optimisers["image"].step(self._penalty_gradient - ascent, factor * self.stage.image_pace, self.count)
        self.average.lerp_(self.spectrum, max(1 - self.stage.averaging, 1 / self.count))
        self.average_pmf.lerp_(self.pmf, max(1 - self.stage.averaging, 1 / self.count))

    def coefficients(self) -> Tensor:
        """(S, N): each start's answer so far."""
        return self.band.coefficients(self.average)

    def tensors(self) -> dict[str, Tensor]:
        """Everything that a step changes, apart from `count`."""
        memories = {f"{name}_memory": optimiser.memory for name, optimiser in self.optimisers.items()}
        return memories | {
            "spectrum": self.spectrum,
            "average": self.average,
            "logits": self.logits,
            "pmf": self.pmf,
            "average_pmf": self.average_pmf,
            "scores": self._scores,
            "critic": self.critic.parameters,
            "singular_vectors": self.critic.singular_vectors,
            "penalty_gradient": self._penalty_gradient,
        }

    def _noisy(self, templates: Tensor) -> Tensor:
        if self._noise is None:
            return templates
        # Starts never meet, so one draw serves them all.
        shape = (-(-self._draws // 2), *templates.shape[1:])
        noise = torch.randn(shape, generator=self.generator, device=templates.device)
        return torch.addcmul(templates[:, None, None], noise, self._noise).flatten(1, 3)

    def _update_critic(self, fake: Tensor, factor: float) -> None:
        batch, bounds = self.stage.batch, self.stage.bounds
        real = self.real.draw(batch, self.generator).expand(len(fake), -1, -1)
        counts = batch * self.pmf
        if not self.options.expected_counts:
            drawn = self.model.sample(self.logits, batch, self.generator)
            tally = fake.new_zeros(len(fake), self.model.bins).scatter_add_(1, drawn, torch.ones_like(real[..., 0]))
            counts = self._over_full_turn(tally)
        if self._draws > 1:
            counts = counts.repeat(1, self._draws) / self._draws
        points = -(-batch // PENALISED_SHARE) if bounds.slope else 0
        reals, fakes, shares = torch.rand(3, points, generator=self.generator, device=fake.device)
        between = real.index_select(1, (reals * batch).long())
        between.lerp_(fake.index_select(1, (fakes * self.stage.bins).long()), shares[:, None])
        bounds = bounds._replace(slope=bounds.slope * batch / max(points, 1))
        gradient = self.critic.gradient(real, fake, counts, between, bounds)
        self.optimisers["critic"].step(gradient, factor * self.stage.critic_pace, self.count)

    def _update_pmf(self, scores: Tensor, factor: float, count: int) -> Tensor:
        """Descend on −Σ_b Σ_j r_bj(p)·D(template_j + noise) + penalty(p), and return Σ_b r_bj: (S, bins)."""
        if self._score_filter is not None:
            scores = scores @ self._score_filter
        with torch.enable_grad():
            logits = self.logits.detach().requires_grad_()
            counts = self._relaxed_counts(logits)
            (gradient,) = torch.autograd.grad(self.model.penalty(logits).sum() - (counts * scores).sum(), logits)
        self.optimisers["pmf"].step(gradient, factor, count)
        self.pmf = self._over_full_turn(self.model.log_pmf(self.logits).exp())
        return counts.detach()

    def _relaxed_counts(self, logits: Tensor) -> Tensor:
        return self._over_full_turn(self.model.relaxed_sample(logits, self.stage.batch, self.generator).sum(1))

    def _apply_priors(self) -> None:
        assert self.stage.penalties is not None
        coefficients = self.band.basis.constrain(self.band.coefficients(self.spectrum))
        self.spectrum.copy_(self.band.spectrum(coefficients))
        self._penalty_gradient = self.band.spectrum(self.stage.penalties.gradient(self.band.basis, coefficients))

    def _over_full_turn(self, weights: Tensor) -> Tensor:
        return weights.repeat(1, 2) / 2 if self.model.half_turn else weights

    def _optimisers(self) -> dict[str, Adam | ClippedDescent]:
        options = self.options
        if options.optimiser == "sgd":
            return {
                "critic": ClippedDescent(self.critic.parameters, options.critic_rate, options.critic_clip),
                "image": ClippedDescent(self.spectrum, options.image_rate, options.image_clip),
                "pmf": ClippedDescent(self.logits, options.pmf_rate, PMF_GRADIENT_NORM, exactly=True),
            }
        # Coefficients grow with the image's width, and fall off with frequency.
        scales = self.band.basis.size / 100 / self.band.cycles.clamp_min(1)
        return {
            "critic": Adam(self.critic.parameters, options.critic_rate),
            "image": Adam(self.spectrum, options.image_rate, scales),
            "pmf": Adam(self.logits, options.pmf_rate, pooled=True),
        }


def _score_filter(stage: Stage, device: torch.device) -> Tensor:
    """(bins, bins): keeps the stage's harmonics of the half turn."""
    harmonics = torch.arange(stage.bins // 2 + 1, device=device) / 2
    gains = harmonics.clamp_max(PROMPT_HARMONICS).square() * (harmonics <= (stage.harmonics or 0))
    return torch.fft.irfft(torch.fft.rfft(torch.eye(stage.bins, device=device)) * gains, stage.bins)


def _stage_model(model: AngleModel, bins: int, options: GanOptions) -> AngleModel:
    """`model` on a stage's `bins`, of which flips leave half to be learned."""
    settings = dict(model.options)
    if options.free_pmf and "harmonics" in settings:
        model = type(model)(model.bins, model.half_turn, model.device, **settings | {"harmonics": 0})
    return model.over(bins // 2 if options.flips else bins, options.flips)
