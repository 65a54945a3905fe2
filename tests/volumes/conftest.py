import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation


def centred(count):
    return np.arange(count) - (count - 1) / 2


class Blobs:
    """Gaussians within a cylinder, whose integral along any line is known in closed form."""

    def __init__(self, shape, seed=0, count=12):
        rng, self.shape = np.random.default_rng(seed), shape
        self.widths = rng.uniform(1.5, 2.2, count)
        radii, turns = (shape[1] / 2 - 6) * rng.random(count) ** 0.5, rng.uniform(0, math.tau, count)
        heights = (shape[0] / 2 - 6) * rng.uniform(-1, 1, count)
        self.centres = np.stack([radii * np.cos(turns), radii * np.sin(turns), heights], 1)

    def volume(self):
        z, y, x = np.meshgrid(*map(centred, self.shape), indexing="ij")
        squares = ((np.stack([x, -y, -z], -1)[..., None, :] - self.centres) ** 2).sum(-1)
        return torch.tensor(np.exp(-squares / (2 * self.widths**2)).sum(-1)).float()

    def frames(self, poses, shape, distance=math.inf):
        frames = []
        for angle, across, down, slant, nod in zip(*(field.tolist() for field in vars(poses).values()), strict=True):
            up, right = np.meshgrid(down - centred(shape[0]), centred(shape[1]) - across, indexing="ij")
            points = np.stack([right, 0 * up, up], -1)
            rays = points / distance + [0, 1, 0]
            rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
            centres = Rotation.from_euler("zxy", [-angle, nod, -slant]).apply(self.centres)
            squares = (np.cross(points[..., None, :] - centres, rays[..., None, :]) ** 2).sum(-1)
            frames.append((math.tau**0.5 * self.widths * np.exp(-squares / (2 * self.widths**2))).sum(-1))
        return torch.tensor(np.array(frames)).float()


@pytest.fixture(scope="session")
def blobs():
    return Blobs
