import numpy as np
import pytest
import torch

from tomokit import Estimate

# x, y, width and height of Gaussian blobs, in half widths of the detector. The object has no symmetry.
BLOBS = np.array([(-0.3, 0.1, 0.2, 2.0), (0.35, 0.25, 0.12, 1.8), (0.15, -0.4, 0.15, 1.2), (-0.1, 0.5, 0.09, 1.4)])


@pytest.fixture(scope="session")
def blobs(seed):
    """Projections in closed form, and the truth behind them. The highest density of angles is 7 times the lowest."""

    def make(size=24, count=600, sigma=0.0):
        rng, axis = np.random.default_rng(seed), np.arange(size) - (size - 1) / 2
        grid = np.arange(3600) * (2 * np.pi / 3600)
        pmf = np.exp(np.cos(2 * grid - 1))
        pmf /= pmf.sum()
        angles = rng.choice(grid, count, p=pmf)
        image, views = np.zeros((size, size)), rng.normal(0, sigma, (count, size))
        for x, y, width, height in BLOBS * (size / 2, size / 2, size / 2, 1):
            image += height * np.exp(-((axis - x) ** 2 + (axis[:, None] + y) ** 2) / (2 * width**2))
            offsets = axis - (x * np.cos(angles) + y * np.sin(angles))[:, None]
            views += height * width * np.sqrt(2 * np.pi) * np.exp(-(offsets**2) / (2 * width**2))
        views, image, angles, pmf = (torch.tensor(array, dtype=torch.float32) for array in (views, image, angles, pmf))
        return views, Estimate(image=image, angles=angles, pmf=pmf)

    return make
