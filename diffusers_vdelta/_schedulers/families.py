"""All that is known about each scheduler: x_t = α·x_0 + σ·ε, and what the model predicts.

Everything here reads a scheduler just after its stock `step` has run.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

Scale = Tensor | float
Arguments = Mapping[str, Any]  # of `step`, by name, defaults included


def _by_timestep(scheduler: Any, t: int) -> tuple[Scale, Scale]:
    alpha_bar = scheduler.alphas_cumprod[t]
    return alpha_bar**0.5, (1 - alpha_bar) ** 0.5


def _by_sigma(scheduler: Any, i: int) -> tuple[Scale, Scale]:
    return scheduler._sigma_to_alpha_sigma_t(scheduler.sigmas[i])


def _exploding(scheduler: Any, i: int) -> tuple[Scale, Scale]:
    return 1.0, scheduler.sigmas[i]


def _midpoint(offset: int) -> Callable[[Any, int], tuple[Scale, Scale]]:
    def levels(scheduler: Any, i: int) -> tuple[Scale, Scale]:
        was_second_stage = scheduler.state_in_first_order
        return 1.0, scheduler.sigmas_interpol[i + offset] if was_second_stage else scheduler.sigmas[
            i
        ]

    return levels


def _flow(scheduler: Any, i: int) -> tuple[Scale, Scale]:
    s = scheduler.sigmas[i]
    return (s, 1 - s) if scheduler.config.get("invert_sigmas") else (1 - s, s)


def _predicted(scheduler: Any, x: Tensor, out: Tensor, alpha: Scale, sigma: Scale) -> Tensor:
    kind = scheduler.config.prediction_type
    if kind == "epsilon":  # at α = 0, ε says nothing of x_0; stay finite
        return (x - sigma * out) / (alpha + 1e-12)
    if kind == "v_prediction":
        norm = alpha**2 + sigma**2
        return alpha / norm * x - sigma / norm**0.5 * out
    if kind == "flow_prediction":
        return x - sigma * out
    if kind in ("sample", "original_sample"):
        return out
    raise ValueError(f"No clean estimate is known for prediction_type={kind!r}.")


def _preconditioned(scheduler: Any, x: Tensor, out: Tensor, alpha: Scale, sigma: Scale) -> Tensor:
    return scheduler.precondition_outputs(x, out, sigma)


def _velocity(scheduler: Any, x: Tensor, out: Tensor, alpha: Scale, sigma: Scale) -> Tensor:
    return x + sigma * out if scheduler.config.get("invert_sigmas") else x - sigma * out


def _never(config: Any, arguments: Arguments) -> bool:
    return False


def _always(config: Any, arguments: Arguments) -> bool:
    return True


def _if_asked(config: Any, arguments: Arguments) -> bool:
    return bool(
        arguments.get("eta")
        or arguments.get("s_churn")
        or config.get("stochastic_sampling")
        or "sde" in config.get("algorithm_type", "")
    )


def _solver_keeps_clean(config: Any) -> bool:
    return config.algorithm_type.endswith("++") or config.algorithm_type == "data_prediction"


@dataclass(frozen=True)
class Family:
    levels: Callable[[Any, int], tuple[Scale, Scale]]  # (α, σ) at a timestep or an index
    clean: Callable[[Any, Tensor, Tensor, Scale, Scale], Tensor] = _predicted
    adds_noise: Callable[[Any, Arguments], bool] = _never
    keeps_clean: Callable[[Any], bool] = lambda config: False  # in `model_outputs`
    keeps_velocity: bool = False  # ε - x_0, in `prev_derivative`
    second_output_is_clean: bool = True
    reuses_noise: bool = False  # a later step builds on this one's ε, however it is configured
    holds_mass: bool = False  # the state is non-negative mass, not an image in [-1, 1] or a latent

    @property
    def deterministic(self) -> bool:
        return self.adds_noise is _never


_DDPM = Family(_by_timestep, adds_noise=_always)
_DDIM = Family(_by_timestep, adds_noise=_if_asked)
_DPM = Family(_by_sigma, adds_noise=_if_asked, keeps_clean=_solver_keeps_clean)
_FAMILIES = {
    "CogVideoXDDIMScheduler": Family(_by_timestep),
    "DDIMParallelScheduler": _DDIM,
    "DDIMScheduler": _DDIM,
    "DDPMParallelScheduler": _DDPM,
    "DDPMScheduler": _DDPM,
    "DEISMultistepScheduler": Family(_by_sigma, reuses_noise=True),
    "DPMSolverMultistepScheduler": _DPM,
    "DPMSolverSinglestepScheduler": replace(_DPM, reuses_noise=True),
    "EDMDPMSolverMultistepScheduler": replace(_DPM, levels=_exploding, clean=_preconditioned),
    "EDMEulerScheduler": Family(_exploding, _preconditioned, _if_asked),
    "EulerAncestralDiscreteScheduler": Family(_exploding, adds_noise=_always),
    "EulerDiscreteScheduler": Family(_exploding, adds_noise=_if_asked),
    "FlowMatchEulerDiscreteScheduler": Family(
        _flow, _velocity, lambda config, arguments: bool(config.get("stochastic_sampling"))
    ),
    "FlowMatchHeunDiscreteScheduler": Family(
        _flow, _velocity, _if_asked, keeps_velocity=True, reuses_noise=True
    ),
    "FlowMatchLCMScheduler": Family(_flow, _velocity, _always),
    "HeunDiscreteScheduler": Family(_exploding, reuses_noise=True),
    "KDPM2AncestralDiscreteScheduler": Family(_midpoint(-1), adds_noise=_always, reuses_noise=True),
    "KDPM2DiscreteScheduler": Family(_midpoint(0), reuses_noise=True),
    "LCMScheduler": _DDPM,
    "LMSDiscreteScheduler": Family(_exploding, reuses_noise=True),
    "PNDMScheduler": Family(_by_timestep, reuses_noise=True),
    "SASolverScheduler": replace(_DPM, adds_noise=_always, reuses_noise=True),
    "TCDScheduler": replace(_DDIM, second_output_is_clean=False),
    "UniPCMultistepScheduler": Family(_by_sigma, keeps_clean=lambda config: config.predict_x0),
}

_REFUSALS = {
    "it runs from the image towards noise, so there is no result to constrain": (
        "DDIMInverseScheduler",
        "DPMSolverMultistepInverseScheduler",
    ),
    "its samples are discrete tokens, which have no mass": (
        "AmusedScheduler",
        "BlockRefinementScheduler",
        "DiscreteDDIMScheduler",
        "EntropyBoundScheduler",
        "VQDiffusionScheduler",
    ),
    "its sampling loop is not one plain `step` after another": (
        "CogVideoXDPMScheduler",
        "KarrasVeScheduler",
        "RePaintScheduler",
        "ScoreSdeVeScheduler",
    ),
}


def family_of(cls: type) -> Family:
    if declared := getattr(cls, "_vdelta_family", None):
        return declared
    names = [parent.__name__ for parent in cls.__mro__]
    for name in names:
        if name in _FAMILIES:
            return _FAMILIES[name]
    reason = next(
        (reason for reason, refused in _REFUSALS.items() if set(refused) & set(names)),
        "how its model's output gives the clean image is not known here",
    )
    raise TypeError(
        f"{cls.__name__} cannot be wrapped: {reason}. Use a supported scheduler, such as "
        "DDIMScheduler, DPMSolverMultistepScheduler or FlowMatchEulerDiscreteScheduler."
    )


def check_supported(cls: type, config: Any) -> Family:
    family = family_of(cls)
    if family is _FAMILIES["FlowMatchLCMScheduler"] and config.get("invert_sigmas"):
        raise ValueError(
            f"{cls.__name__} cannot be wrapped with invert_sigmas: its `step` ignores that, and "
            "ends on noise. Use FlowMatchEulerDiscreteScheduler."
        )
    return family


def holds_mass(scheduler: Any) -> bool:
    """Whether the state is non-negative mass, in place of an image in [-1, 1] or a latent."""
    return bool((family := getattr(scheduler, "_vdelta_family", None)) and family.holds_mass)
