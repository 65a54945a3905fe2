"""The search for the best optimum, from coarse to fine, with each strip's pose summed over."""

import math
from functools import partial

import torch
from torch import Tensor

from tomokit_filament.averages import resized
from tomokit_filament.context import Context
from tomokit_filament.model import Candidates, Fits, Section, SectionPrior, similarity
from tomokit_filament.strips import Rows, Strips
from tomokit_likelihood.toolkit import FoldedMixture, basin_hopping, minimise, race, reverse_sectors

ANGLES_PER_PIXEL = 1.5  # Over half a turn. The disk's rim then moves by one pixel from one angle to the next.
SMEARS = (0.02, 0.17)  # Radians: a sharp class and a mixed one.
TOLERANCE = 0.3  # A strip that misses its template by this share of the spread, beyond the noise, counts half.

# Pixels across the disk, the noise that is added as a share of the strips' spread, and evaluations.
# Any hotter, and the twist collapses, since a round image is explained by no twist at all.
STAGES = ((18, 0.01, 25), (26, 0.003, 20), (32, 0.001, 25))
STARTS, SURVIVORS = 64, (16, 6, 6)
HOPS, HOP_SURVIVORS = 32, (6, 2)
ROUNDS = 4
ENOUGH_STARTS = 3  # Independent starts that must reach the best for the search to end early.
SAME = 0.85  # Two images whose similarity is at least this are one answer.

ASYMMETRY = 0.3  # A start's random part against its round one: small, so that the data choose how it grows.
CYCLES = 3  # Across the disk, beyond which the random part fades.
TWIST_RANGE = (0.7, 2.5)  # Against the likely twist. Blur and smear draw the twist down, so most starts lie above.


class StripMixture:
    """A template is a whole run of projections."""

    def __init__(
        self, section: Section, rows: Rows, temperature: float, order: int = 1, smears: tuple[float, ...] = SMEARS
    ) -> None:
        """`smears` are the radians by which a class may have mixed its particles' angles. Each has its templates."""
        self.section, self.rows, self.order = section, rows, order
        noise, spread = float(rows.variances.median()), rows.spread
        self.variance = noise + temperature * spread
        self.prior = SectionPrior(section, rows, len(rows.values), self.variance, order)
        count = round(ANGLES_PER_PIXEL * section.size)
        self.grid = torch.arange(count, device=rows.values.device) * (math.pi / count)
        phases = self.grid[:, None] * section.orders[:, None]
        self._smears = self.grid.new_tensor(smears)
        kept = ((self._smears[:, None, None] * section.orders[:, None, None]).square() / -2).exp()
        turns = torch.stack([kept * phases.cos()[:, None], -kept * phases.sin()[:, None]], dim=-1)
        self._turns = turns.flatten(3).flatten(1, 2) / math.sqrt(self.variance)
        usual = rows.size * noise
        tolerance = (usual + TOLERANCE * spread) / (2 * self.variance)
        self._scale = 1 + usual / (2 * self.variance * tolerance)  # So that a strip that fits has the weight 1.
        self.mixture = FoldedMixture([lambda: rows.values.flatten(1) / math.sqrt(self.variance)], tolerance=tolerance)

    def fit(self, candidates: Candidates, evaluations: int, free_twists: bool = True) -> tuple[Candidates, Tensor]:
        """The improved candidates and their costs."""
        coefficients = self.section.coefficients(candidates.images)
        scale = self.prior.curvature.rsqrt()
        # Stretching a strip changes it about as much as its ends differ from its middle.
        stretch = free_twists * math.sqrt(self.variance / (len(self.rows.values) * self.rows.spread))

        def unpack(point: Tensor) -> tuple[Tensor, Tensor]:
            return point[:, 1:] * scale, candidates.twists * (stretch * point[:, 0]).clamp(-1, 1).exp()

        @torch.enable_grad()
        def objective(point: Tensor) -> tuple[Tensor, Tensor]:
            point = point.detach().requires_grad_()
            coefficients, twists = unpack(point)
            priors, templates = self.prior(coefficients), self._templates(coefficients, twists)
            with torch.no_grad():
                costs, sums, counts, _ = self.mixture.expect(templates, self._log_pmf(templates))
                pull = (counts[..., None] * templates).sub_(sums).mul_(self._scale)
            # Fisher's identity: the likelihood's gradient is that of the complete data's, under the posterior.
            (gradient,) = torch.autograd.grad([templates, priors], point, [pull, torch.ones_like(priors)])
            return self._scale * costs.sum(1, dtype=torch.float64) + priors.detach(), gradient

        start = torch.cat([torch.zeros_like(coefficients[:, :1]), coefficients / scale], dim=1)
        point, costs = minimise(objective, start, evaluations)
        coefficients, twists = unpack(point)
        return Candidates(self.section.images(coefficients), twists), costs

    def place(self, candidates: Candidates) -> Fits:
        """With each strip at its most probable pose."""
        templates, count = (
            self._templates(self.section.coefficients(candidates.images), candidates.twists),
            len(self.grid),
        )
        best = torch.cat(
            [each.argmax(2) for each in self.mixture.posteriors(templates, self._log_pmf(templates))], dim=1
        )
        sides, falling, smears, angles = torch.unravel_index(best, (2, 2, len(self._smears), count))
        return Fits.of(candidates, self.grid[angles] + math.pi * sides, 1.0 - 2 * falling, self._smears[smears])

    def _templates(self, coefficients: Tensor, twists: Tensor) -> Tensor:
        """(S, V, D). A step along the strip is a shift in angle, which is a phase for each order."""
        places, harmonics = self.rows.places, self.section.harmonics(coefficients) * self.prior.transfer
        phases = twists[:, None, None, None] * places[:, None] * self.section.orders[:, None]
        steps = torch.complex(phases.cos(), phases.sin()) * self.section.averaging(twists / len(places))[:, :, None]
        runs = torch.view_as_real(steps[:, :, :, None] * harmonics[:, :, None]).flatten(4).flatten(2, 3)
        rising = (self._turns @ runs.mT).transpose(1, 2).unflatten(3, (len(places), -1))
        return torch.cat([rising, rising.flip(3)], dim=1).flatten(2)

    def _log_pmf(self, templates: Tensor) -> Tensor:
        poses = 2 * templates.shape[1]
        return templates.new_full((len(templates), poses), -math.log(poses))


def search(context: Context, strips: Strips, order: int, rounds: int) -> Candidates:
    """Independent starts, best first. Each round races fresh ones and hops from the best, until enough agree."""
    likely = strips.likely_twist() if context.crossover is None else math.pi * strips.length / context.crossover
    mixtures: list[StripMixture] = []
    for size, temperature, _ in STAGES:
        section = context.sections(min(size, strips.size))
        smears = SMEARS if mixtures else SMEARS[:1]  # The first stage is too coarse to see a smear.
        mixtures.append(StripMixture(section, strips.rows(section.size, likely), temperature, order, smears))

    def fit(stage: int, entrants: Candidates) -> tuple[Candidates, Tensor]:
        return mixtures[stage].fit(entrants, STAGES[stage][2], context.crossover is None)

    def raced(entrants: Candidates, survivors: tuple[int, ...]) -> tuple[Candidates, Tensor]:
        return race(entrants, fit, [math.ceil(count * max(0.5, context.effort)) for count in survivors])

    def hop(parent: Candidates) -> Candidates:
        hopped, _ = raced(hops(context, mixtures[0], parent), HOP_SURVIVORS)
        return Candidates(resized(hopped.images, section.size), hopped.twists)

    def fresh(twist: float) -> tuple[Candidates, Tensor]:
        return raced(random_starts(context, mixtures[0], twist), SURVIVORS)

    pool, costs = context.step("searching", Candidates, partial(fresh, likely))
    for left in reversed(range(math.ceil(rounds * min(1, context.effort)))):
        best, cost = context.step("searching", Candidates, partial(basin_hopping, pool[:1], hop, partial(fit, -1), 1))
        agreeing = similarity(section, best.images[0], pool.images) >= SAME
        replaced = int(agreeing[0])  # A parent that is another answer stays, since it may fit nearly as well.
        pool, costs = Candidates.joined([best, pool[replaced:]]), torch.cat([cost, costs[replaced:]])
        if not left or 1 + agreeing[1:].sum() >= ENOUGH_STARTS:
            break
        twist = max(likely, float(best.twists[0]))  # Starts find a lower twist more easily than a higher one.
        others, their_costs = context.step("searching", Candidates, partial(fresh, twist))
        costs, ranking = torch.cat([costs, their_costs]).sort()
        pool = Candidates.joined([pool, others])[ranking]
    return pool


def random_starts(context: Context, mixture: StripMixture, twist: float) -> Candidates:
    """The round image that explains the mean view, made uneven, at twists about this one unless it is given."""
    section, rows, count = mixture.section, mixture.rows, math.ceil(STARTS * context.effort)
    round_image = section.back_project((rows.mean_view / rows.whitening).expand(1, 2, len(section.angles), -1))
    fading = 1 + (section.basis.frequencies * section.size / CYCLES) ** 2
    uneven = section.images(context.normal(count, len(fading)) / fading)
    low, high = map(math.log, TWIST_RANGE) if context.crossover is None else (0, 0)
    twists = twist * (low + (high - low) * context.uniform(count)).exp()
    return Candidates(round_image * (1 + ASYMMETRY * uneven / uneven.std()), twists)


def hops(context: Context, mixture: StripMixture, best: Candidates) -> Candidates:
    """Images from the best's views in another order.

    Half have a sector reversed. An answer may also run through a sector twice or skip one, and make up for it with its
    twist. So the others have a sector cut out, or one held still to make room.
    """
    section, half = mixture.section, math.ceil(HOPS * context.effort / 2)
    reversals = reverse_sectors(section.angles, half, context.generator, mixture.order)
    first, stretch = context.uniform(2, half, 1)
    stretch = (0.9 * stretch - 0.45).exp()
    recut = 2 * math.pi * first + (section.angles / stretch).clamp_max(math.pi)
    harmonics = section.harmonics_of(best.images)
    images = section.back_project(section.views(torch.cat([reversals, recut]))(harmonics))
    stretches = torch.cat([stretch.new_ones(half), stretch[:, 0]])
    return Candidates(images, best.twists * stretches if context.crossover is None else best.twists.expand(2 * half))
