"""Put simulated particles, with a CTF and noise, through RELION's own 2D classification.

    python tests/filament/classify_with_relion.py DIR
    tomokit run DIR/Class2D/job001/run_it015_model.star --filament

It takes some minutes, so it is no part of the test suite. DIR/truth.npz has the cross-section and the crossover.
"""

import subprocess
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pandas
import starfile

from tomokit_filament.simulation import AMPLITUDE_CONTRAST, WAVELENGTH, simulate_filament

COUNT, BOX, PIXEL, SNR, CLASSES, ITERATIONS = 1500, 64, 4.0, 0.15, 20, 15
ABERRATION = 2.7e7  # ångströms


def particles(frames, defoci, rng):
    """With the protein white, and the noise of unit variance, as RELION extracts them."""
    squares = np.hypot(*np.meshgrid(*[np.fft.fftfreq(BOX, PIXEL)] * 2)) ** 2
    phases = np.pi * WAVELENGTH * squares * (defoci[:, None, None] - ABERRATION * WAVELENGTH**2 * squares / 2)
    signal = np.fft.ifft2(np.fft.fft2(frames) * np.sin(phases + np.arcsin(AMPLITUDE_CONTRAST))).real
    signal -= signal.mean((1, 2), keepdims=True)
    return (signal * np.sqrt(SNR) / signal.std() + rng.normal(size=signal.shape)).astype(np.float32)


def main(folder):
    (folder / "Class2D/job001").mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    filament = simulate_filament(count=COUNT, box=BOX, pixel_size=PIXEL, snr=1e6, shift=6, roll=4, seed=1)
    np.savez(folder / "truth.npz", image=filament.image, crossover=filament.crossover, pixel_size=PIXEL)
    defoci = rng.uniform(8000, 22000, COUNT)
    with mrcfile.new(folder / "particles.mrcs", particles(filament.frames, defoci, rng), overwrite=True) as file:
        file.set_image_stack()
    optics = {"OpticsGroup": [1], "OpticsGroupName": "opticsGroup1", "ImagePixelSize": PIXEL, "ImageSize": BOX}
    optics |= {"ImageDimensionality": 2, "Voltage": 300.0, "SphericalAberration": ABERRATION / 1e7}
    optics |= {"AmplitudeContrast": AMPLITUDE_CONTRAST}
    rows = {"ImageName": [f"{number:06d}@particles.mrcs" for number in range(1, COUNT + 1)], "OpticsGroup": 1}
    rows |= {"MicrographName": "one.mrc", "DefocusU": defoci, "DefocusV": defoci, "DefocusAngle": 0.0}
    rows |= {"AngleTiltPrior": 90.0, "AnglePsiPrior": 0.0, "AnglePsiFlipRatio": 0.5}
    rows |= {"HelicalTubeID": np.arange(COUNT) + 1, "HelicalTrackLengthAngst": 0.0}
    tables = {"optics": optics, "particles": rows}
    tables = {name: pandas.DataFrame(table).add_prefix("rln") for name, table in tables.items()}
    starfile.write(tables, folder / "particles.star")
    command = f"""relion_refine --i particles.star --o Class2D/job001/run --ctf --K {CLASSES} --iter {ITERATIONS}
        --tau2_fudge 2 --particle_diameter 230 --flatten_solvent --zero_mask --norm --scale --oversampling 1
        --psi_step 4 --offset_range 3 --offset_step 2 --helical_outer_diameter 180 --bimodal_psi --sigma_psi 2
        --helix --helical_rise_initial 4.75 --preread_images --pad 2 --random_seed 1 --j 1"""
    subprocess.run(command.split(), cwd=folder, check=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
