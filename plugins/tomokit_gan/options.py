"""The options of `gan`, and the two recipes that fill them."""

from typing import Any, Literal

from pydantic import Field, model_validator

from tomokit import Options

PAPER = {
    "starts": 1,
    "coarse_to_fine": False,
    "steps": 40_000,
    "schedule": "steps",
    "initialisation": "gaussian",
    "batch": 200,
    "expected_counts": False,
    "critic_steps": 4,
    "spectral_norm": True,
    "gradient_penalty": 0.0,
    "two_sided": True,
    "score_penalty": 0.0,
    "whitening": 0.0,
    "optimiser": "sgd",
    "critic_rate": 0.008,
    "image_rate": 0.008,
    "pmf_rate": 0.008,
    "free_pmf": True,
    "averaging": 0.0,
    "positivity": 0.0,
    "pmf_interval": 1,
    "penalty_interval": 1,
}


class GanOptions(Options):
    preset: Literal["tuned", "paper"] = "tuned"
    """`paper` sets every option that is not given to its value in the printed recipe."""

    starts: int = Field(16, ge=1, le=1024)
    """Random starts. They are trained as one batch, and the worse ones dropped after each stage."""

    coarse_to_fine: bool = True
    """Begin with the low frequencies, and end where the data hold only noise."""

    steps: int = Field(4000, ge=1)
    """The most generator steps in the last stage. Below 4000, the earlier stages shrink in proportion."""

    schedule: Literal["plateau", "steps"] = "plateau"
    """Halve the rates when the fit stops improving, and stop by itself; or after each quarter of `steps`."""

    initialisation: Literal["radial", "gaussian", "constant"] = "radial"
    """The round object that fits the mean projection, perturbed; or the paper's N(0, 0.02²), or c₀₀ = 0.01."""

    flips: bool = True
    """Add each projection's mirror image, the view from θ + π. The PMF then has period π. Never with a fan."""

    batch: int | None = Field(None, ge=2, le=65536)
    """B, the number of real and of simulated projections in a step. Unless given, 128, or 512 in noise."""

    expected_counts: bool = True
    """Weigh template j by B·p_j, not by how often it was drawn, except in the gradient for the PMF."""

    critic_width: int | None = Field(None, ge=4, le=8192)
    """ℓ, for layers of ℓ, ℓ/2, ℓ/4 and 1 units. Unless given, 128; in the paper 512, or 256 in noise."""

    critic_steps: int = Field(1, ge=1)
    """n_disc, the critic's updates for each of the generator's. It halves once the rates decay."""

    spectral_norm: bool = False
    """Divide each of the critic's layers by its largest singular value."""

    gradient_penalty: float | None = Field(None, ge=0)
    """λ, the weight of the penalty on the critic's slope. Unless given, 1, or 0.003 in noise."""

    two_sided: bool = False
    """Penalise slopes below 1 as well as those above."""

    score_penalty: float | None = Field(None, ge=0)
    """μ, the weight of the critic's squared scores. It damps the game. Unless given, 0.2, or 1 in noise."""

    whitening: float = Field(0.85, ge=0, le=1)
    """The critic sees principal components, each divided by this power of its spread. With 0, Hartley spectra."""

    optimiser: Literal["adam", "sgd"] = "adam"
    """Adam, with smaller steps at higher frequencies; or gradient descent with clipping."""

    critic_rate: float = Field(2e-3, gt=0)
    """α_φ, the critic's learning rate."""

    image_rate: float = Field(0.05, gt=0)
    """α_c, the image's learning rate."""

    pmf_rate: float = Field(0.02, ge=0)
    """α_p, the PMF's learning rate."""

    critic_clip: float = Field(1.0, gt=0)
    """With `sgd`, the largest norm of the critic's gradient."""

    image_clip: float = Field(10.0, gt=0)
    """With `sgd`, the largest norm of the image's gradient."""

    free_pmf: bool = False
    """Learn one logit for each bin, whatever the angle model's `harmonics`, and return the PMF as trained."""

    averaging: float = Field(0.997, ge=0, lt=1)
    """The decay of the moving averages of the image and the PMF, which are the answer."""

    image_tv: float | None = Field(None, ge=0)
    """γ₁, the weight of the image's total variation. Unless given, it follows the noise and the count."""

    image_l2: float | None = Field(None, ge=0)
    """γ₂, the weight of the coefficients' squared norm. Unless given, 0; in the paper it follows the noise."""

    positivity: float = Field(0.1, ge=0)
    """The weight of the squared negative part of the image."""

    pmf_interval: int = Field(4, ge=1)
    """Steps between updates of the PMF, which follow the critic's mean scores over those steps."""

    penalty_interval: int = Field(16, ge=1)
    """Steps between evaluations of the image's penalties and constraints, which cost more than a step."""

    @model_validator(mode="before")
    @classmethod
    def _fill_from_preset(cls, values: Any) -> Any:
        return PAPER | values if isinstance(values, dict) and values.get("preset") == "paper" else values

    @model_validator(mode="after")
    def _check_critic_is_bounded(self) -> "GanOptions":
        if not self.spectral_norm and self.gradient_penalty == 0:
            raise ValueError("the critic needs spectral_norm=true or a gradient_penalty above 0")
        return self
