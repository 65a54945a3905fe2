"""The likelihood with each strip's angle and polarity summed over."""

import math

import torch
from torch import Tensor

from tomokit_filament.model.batches import Candidates, Fits
from tomokit_filament.model.section import Prior, Section
from tomokit_filament.preparation.strips import Rows
from tomokit_likelihood.toolkit import FoldedMixture, minimise

ANGLES_PER_PIXEL = 1.5  # Over half a turn. The disk's rim then moves by one pixel from one angle to the next.
SMEARS = (0.02, 0.17)  # A sharp class and a mixed one. At 0, a later fit of the smear would have no slope.
TOLERANCE = 0.3  # A strip that misses its template by this share of the spread, beyond the noise, counts half.


class Marginal:
    """A template is a whole run of projections."""

    def __init__(
        self, section: Section, rows: Rows, temperature: float, order: int = 1, smears: tuple[float, ...] = SMEARS
    ) -> None:
        """`smears` are the radians by which a class may have mixed its particles' angles. Each has its templates."""
        self.section, self.rows, self.order = section, rows, order
        noise, spread = float(rows.variances.median()), rows.spread
        self.variance = noise + temperature * spread
        self.prior = Prior(section, rows, len(rows.values), self.variance, order)
        count = round(ANGLES_PER_PIXEL * section.size)
        self.grid = torch.arange(count, device=rows.values.device) * (math.pi / count)
        phases = self.grid[:, None] * section.orders[:, None]
        self._smears = self.grid.new_tensor(smears)
        kept = ((self._smears[:, None, None] * section.orders[:, None, None]).square() / -2).exp()
        turns = torch.stack([kept * phases.cos()[:, None], -kept * phases.sin()[:, None]], dim=-1)
        self._turns = turns.flatten(3).flatten(1, 2) / math.sqrt(self.variance)
        usual = rows.values[0].numel() * noise
        tolerance = (usual + TOLERANCE * spread) / (2 * self.variance)
        self._scale = 1 + usual / (2 * self.variance * tolerance)  # So that a strip that fits has the weight 1.
        self.mixture = FoldedMixture([lambda: rows.values.flatten(1) / math.sqrt(self.variance)], tolerance=tolerance)

    def fit(self, candidates: Candidates, evaluations: int, free_sweeps: bool = True) -> tuple[Candidates, Tensor]:
        """The improved candidates and their costs."""
        coefficients = self.section.coefficients(candidates.images)
        scale = self.prior.curvature.rsqrt()
        # Stretching a strip changes it about as much as its ends differ from its middle.
        stretch = free_sweeps * math.sqrt(self.variance / (len(self.rows.values) * self.rows.spread))

        def unpack(point: Tensor) -> tuple[Tensor, Tensor]:
            return point[:, 1:] * scale, candidates.sweeps * (stretch * point[:, 0]).clamp(-1, 1).exp()

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            coefficients, sweeps = unpack(point)
            priors, harmonics = self.prior(*self.section(coefficients))
            templates = self._templates(harmonics, sweeps)
            with torch.no_grad():
                costs, sums, counts, _ = self.mixture.expect(templates, self._log_pmf(templates))
                pull = (counts[..., None] * templates).sub_(sums).mul_(self._scale)
            # Fisher's identity: the likelihood's gradient is that of the complete data's, under the posterior.
            (gradient,) = torch.autograd.grad([templates, priors], point, [pull, torch.ones_like(priors)])
            return self._scale * costs.sum(1, dtype=torch.float64) + priors.detach(), gradient

        start = torch.cat([torch.zeros_like(coefficients[:, :1]), coefficients / scale], dim=1)
        point, costs = minimise(objective, start, evaluations)
        coefficients, sweeps = unpack(point)
        return Candidates(self.section(coefficients)[0], sweeps), costs

    def place(self, candidates: Candidates) -> Fits:
        """With each strip at its most probable pose."""
        _, harmonics = self.prior(*self.section(self.section.coefficients(candidates.images)))
        templates, count = self._templates(harmonics, candidates.sweeps), len(self.grid)
        best = torch.cat(
            [each.argmax(2) for each in self.mixture.posteriors(templates, self._log_pmf(templates))], dim=1
        )
        sides, falling, smears, angles = torch.unravel_index(best, (2, 2, len(self._smears), count))
        return Fits.of(candidates, self.grid[angles] + math.pi * sides, 1.0 - 2 * falling, self._smears[smears])

    def _templates(self, harmonics: Tensor, sweeps: Tensor) -> Tensor:
        """(S, V, D). A step along the strip is a shift in angle, which is a phase for each order."""
        places = self.rows.places
        phases = sweeps[:, None, None, None] * places[:, None] * self.section.orders[:, None]
        steps = torch.complex(phases.cos(), phases.sin()) * self.section.averaging(sweeps / len(places))[:, :, None]
        runs = torch.view_as_real(steps[:, :, :, None] * harmonics[:, :, None]).flatten(4).flatten(2, 3)
        rising = (self._turns @ runs.mT).transpose(1, 2).unflatten(3, (len(places), -1))
        return torch.cat([rising, rising.flip(3)], dim=1).flatten(2)

    def _log_pmf(self, templates: Tensor) -> Tensor:
        poses = 2 * templates.shape[1]
        return templates.new_full((len(templates), poses), -math.log(poses))
