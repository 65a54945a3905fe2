"""Numerical building blocks that the core and plugins share."""

from tomokit.numerics.circular import align_angles, equivalent_angles, histogram, rebin_pmf, wrap
from tomokit.numerics.compiled import CompiledKernels
from tomokit.numerics.linear import conjugate_gradients
from tomokit.numerics.rebinning import cubic_taps
from tomokit.numerics.resampling import cosine_basis, resample, shift, unmagnified
from tomokit.numerics.variation import image_gradient, image_gradient_adjoint, total_variation

__all__ = [
    "CompiledKernels",
    "align_angles",
    "conjugate_gradients",
    "cosine_basis",
    "cubic_taps",
    "equivalent_angles",
    "histogram",
    "image_gradient",
    "image_gradient_adjoint",
    "rebin_pmf",
    "resample",
    "shift",
    "total_variation",
    "unmagnified",
    "wrap",
]
