"""A magnification for each frame, as from a stage that moves along a cone, or a microscope that refocuses."""

from tomokit_likelihood.motions.motion import Motion

# Below a tenth of a pixel at the rim, resampling the frames would blur them as much as it mends.
MAGNIFICATION = Motion("scales", negligible=0.1)
