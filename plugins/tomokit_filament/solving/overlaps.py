"""Which strips show the same filament, told with no image: two of them agree over the views that they share."""

import torch
from torch import Tensor

from tomokit_filament.preparation.strips import Strips

SIZE = 26
LEAST_OVERLAP = 0.4  # Of a strip's length. Over less, unrelated strips often agree.


def mismatches(strips: Strips, sweep: float) -> Tensor:
    """(K, K): 1 less the correlation of two strips' signals, at the best overlap. It is near 0 or else near ½."""
    rows = strips.rows(min(SIZE, strips.size), 2 * sweep)
    detail, groups = rows.values - rows.mean_view, len(rows.places)
    mirrored = detail * detail.new_tensor([1, -1])[:, None, None]
    others = torch.stack([detail, mirrored, detail.flip(2), mirrored.flip(2)])
    best = detail.new_ones(len(detail), len(detail))
    for length in range(max(1, round(LEAST_OVERLAP * groups)), groups + 1):
        # The flips of the second strip, and the transpose, supply all the other ways to overlap.
        for end in detail[:, :, -length:].flatten(1), detail.flip(2)[:, :, -length:].flatten(1):
            start = others[:, :, :, :length].flatten(2)
            energy = end.square().sum(1)[:, None] + start.square().sum(2)[:, None]
            signal = torch.maximum(energy - end.shape[1] * (rows.variances + rows.variances[:, None]), energy / 4)
            best = torch.minimum(best, (1 - 2 * end @ start.mT / signal).amin(0))
    return torch.minimum(best, best.T).fill_diagonal_(torch.inf)


def two_groups(mismatches: Tensor, fewest: int) -> list[Tensor]:
    """Masks (K,) of the last two groups of at least `fewest` to be joined, as ever worse matches are admitted."""
    count = len(mismatches)
    labels, groups = list(range(count)), []
    for pair in mismatches.flatten().argsort(stable=True).tolist():
        first, second = labels[pair // count], labels[pair % count]
        if first != second:
            if min(labels.count(first), labels.count(second)) >= fewest:
                groups = [[label == each for label in labels] for each in (first, second)]
            labels = [first if label == second else label for label in labels]
    return [torch.tensor(group, device=mismatches.device) for group in groups]
