"""The ways in which a frame may depart from a steady turn, and what is known of its angle beforehand."""

from tomokit_likelihood.motions.magnification import MAGNIFICATION
from tomokit_likelihood.motions.motion import Motion

MOTIONS = {
    motion.coordinate: motion
    for motion in (
        Motion("across", in_pixels=True),
        Motion("down", in_pixels=True, needs_rows=True),
        Motion("slants", needs_rows=True),
        Motion("nods", negligible=0.3, needs_rows=True),  # Less does not pay for a volume whose slices are mixed.
        Motion("gains", negligible=0.3),  # No motion, but a number of each frame that is fitted like one.
        MAGNIFICATION,
    )
}
