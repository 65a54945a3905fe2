"""Draw docs/pictures/instruments.png: scans taken as ideal, and with their instruments found."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tomokit
from tomokit.metrics import align_image

SCAN = {"object": "chest", "size": 96, "count": 400, "snr": 300, "turn": "full", "seed": 1}
CASES = {
    "A fan of 12°": {"fan_degrees": 12},
    "Beam hardening": {"hardening": 0.55},
    "The axis near the edge": {"detector_width": 66, "axis_offset": -15},
    "100 photons a pixel": {"count": 3000, "snr": np.inf, "photons": 100},
    "Wild pixels": {"count": 3000, "snr": 10, "wild_pixels": 0.003},
}
IDEAL = {"beam": "parallel", "noise": "white", "hardening": 0, "wild_pixels": "off", "shifts": "none"}

if __name__ == "__main__":
    figure, panels = plt.subplots(2, len(CASES), figsize=(2 * len(CASES), 4.3), layout="constrained")
    for column, (title, effects) in zip(panels.T, CASES.items(), strict=True):
        scan, truth = tomokit.simulate(SCAN | effects)
        for panel, options in zip(column, (IDEAL, {}), strict=True):
            image = tomokit.reconstruct(
                tomokit.Scan(frames=scan.frames, flats=scan.flats), options=options, assess=False
            ).image
            image = np.pad(image, max(0, len(truth.image) - len(image)) // 2)[: len(truth.image), : len(truth.image)]
            panel.imshow(align_image(image.astype(float), truth.image), "gray", vmin=0, vmax=truth.image.max())
            panel.set(xticks=[], yticks=[])
        column[0].set_title(title, fontsize=11)
    panels[0, 0].set_ylabel("Taken as ideal")
    panels[1, 0].set_ylabel("Instrument found")
    figure.savefig(Path(__file__).parents[1] / "docs/pictures/instruments.png", dpi=100)
