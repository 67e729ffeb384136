"""All that is known about each scheduler, as one row of a table.

To support another scheduler of diffusers, add its row to `_FAMILIES`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from diffusers import SchedulerMixin
from torch import Tensor

from . import formulas as f
from .formulas import PREDICTIONS, Arguments, Clock, Estimate, Levels, Pair
from .parts import Config

# Which of a step's outputs a run may change, and how the change gets back into all of them.


class Outputs:
    """The next sample comes first. The run changes `count` outputs; the rest pass as they are."""

    def __init__(self, count: int):
        self._count = count

    def take(
        self, scheduler: SchedulerMixin, arguments: Arguments, stock: list[Tensor]
    ) -> list[Tensor]:
        return stock[: self._count]

    def give(
        self, arguments: Arguments, stock: list[Tensor], taken: list[Tensor], changed: list[Tensor]
    ) -> list[Tensor]:
        return [*changed, *stock[len(changed) :]]


class WithDerivative(Outputs):
    """KarrasVe's `step_correct` starts again from the old sample, and takes half a step along the
    derivative that `step` returned. So the derivative has to carry the change."""

    def give(
        self, arguments: Arguments, stock: list[Tensor], taken: list[Tensor], changed: list[Tensor]
    ) -> list[Tensor]:
        half_step = (arguments["sigma_prev"] - arguments["timestep"]) / 2
        return [changed[0], stock[1] + (changed[0] - taken[0]) / half_step, *stock[2:]]


class WithMean(Outputs):
    """The score schedulers return a sample and its mean, and the last mean is the result.

    Their images run from `black` to 1, and the run sees them in [-1, 1].
    """

    def __init__(self, black: float):
        self._scale = 2 / (1 - black)

    def take(
        self, scheduler: SchedulerMixin, arguments: Arguments, stock: list[Tensor]
    ) -> list[Tensor]:
        is_last = bool((scheduler.timesteps[-1] >= arguments["timestep"]).all())
        return [self._scale * (stock[is_last] - 1) + 1]

    def give(
        self, arguments: Arguments, stock: list[Tensor], taken: list[Tensor], changed: list[Tensor]
    ) -> list[Tensor]:
        return [output + (changed[0] - taken[0]) / self._scale for output in stock]


SAMPLE_ONLY, SAMPLE_AND_NEXT = Outputs(1), Outputs(2)


# The table


def never(config: Config, arguments: Arguments) -> bool:
    return False


def always(config: Config, arguments: Arguments) -> bool:
    return True


def _if_asked(config: Config, arguments: Arguments) -> bool:
    return bool(
        arguments.get("eta")
        or arguments.get("s_churn")
        or config.get("stochastic_sampling")
        or "sde" in config.get("algorithm_type", "")
    )


def _if_configured(key: str) -> Callable[[Config, Arguments], bool]:
    return lambda config, arguments: bool(config.get(key))


def _solver_keeps_clean(config: Config) -> bool:
    return config["algorithm_type"].endswith("++") or config["algorithm_type"] == "data_prediction"


@dataclass(frozen=True)
class Family:
    """What one scheduler does, or several that are alike."""

    levels: Levels
    clean: Estimate = f.as_configured
    adds_noise: Callable[[Config, Arguments], bool] = never
    clock: Clock = f.by_index
    keeps_clean: Callable[[Config], bool] = lambda config: False  # in `model_outputs`
    keeps_velocity: bool = False  # ε - x_0, in `prev_derivative`
    second_output_is_clean: bool = True  # or else it is a sample at the next level
    holds_mass: bool = False  # the state is non-negative mass, not an image in [-1, 1] or a latent
    positions: tuple[str, ...] = ("model_output", "timestep", "sample")  # of `step`'s arguments
    outputs: Outputs = SAMPLE_AND_NEXT

    @property
    def deterministic(self) -> bool:
        return self.adds_noise is never


_TIMESTEP = Family(f.cumulative, clock=f.by_timestep)
_DDPM = replace(_TIMESTEP, adds_noise=always)
_DDIM = replace(_TIMESTEP, adds_noise=_if_asked)
_DPM = Family(f.converted, adds_noise=_if_asked, keeps_clean=_solver_keeps_clean)
_EDM = Family(f.exploding, f.preconditioned, _if_asked)
_FLOW = Family(f.flow, f.from_velocity)
_HELIOS = Family(f.flow_at, f.from_stage, clock=f.by_stage, outputs=SAMPLE_ONLY)
_FAMILIES = {
    "CMStochasticIterativeScheduler": Family(f.exploding, f.from_consistency, always),
    "CogVideoXDDIMScheduler": _TIMESTEP,
    # The pipeline keeps its clean estimate for it, and so keeps the second output as we change it.
    "CogVideoXDPMScheduler": replace(
        _DDPM, positions=("model_output", "old_clean", "timestep", "timestep_back", "sample")
    ),
    "ConsistencyDecoderScheduler": replace(_DDPM, levels=f.roots, clean=f.from_consistency_table),
    "CosineDPMSolverMultistepScheduler": replace(
        _EDM, adds_noise=always, keeps_clean=lambda config: True
    ),
    "DDIMParallelScheduler": _DDIM,
    "DDIMScheduler": _DDIM,
    "DDPMParallelScheduler": _DDPM,
    "DDPMScheduler": _DDPM,
    "DDPMWuerstchenScheduler": Family(f.cosine, f.from_noise, always, f.by_nearest),
    "DEISMultistepScheduler": Family(f.converted),
    "DPMSolverMultistepScheduler": _DPM,
    "DPMSolverSDEScheduler": Family(f.geometric_midpoint, adds_noise=always),
    "DPMSolverSinglestepScheduler": _DPM,
    "EDMDPMSolverMultistepScheduler": replace(_EDM, keeps_clean=_solver_keeps_clean),
    "EDMEulerScheduler": _EDM,
    "EulerAncestralDiscreteScheduler": Family(f.exploding, adds_noise=always),
    "EulerDiscreteScheduler": Family(f.exploding, adds_noise=_if_asked),
    "FlowMapEulerDiscreteScheduler": replace(_FLOW, levels=f.flow_at, clock=f.by_jump),
    "FlowMatchEulerDiscreteScheduler": Family(
        f.flow_at,
        f.from_velocity,
        _if_configured("stochastic_sampling"),
        f.by_token,
    ),
    "FlowMatchHeunDiscreteScheduler": replace(_FLOW, adds_noise=_if_asked, keeps_velocity=True),
    "FlowMatchLCMScheduler": replace(_FLOW, adds_noise=always),
    "HeliosDMDScheduler": _HELIOS,
    "HeliosScheduler": replace(_HELIOS, keeps_clean=lambda config: config["predict_x0"]),
    "HeunDiscreteScheduler": Family(f.exploding),
    "IPNDMScheduler": Family(f.crash, f.from_v),
    "KDPM2AncestralDiscreteScheduler": Family(f.midpoint(-1), adds_noise=always),
    "KDPM2DiscreteScheduler": Family(f.midpoint(0)),
    "KarrasVeScheduler": Family(
        f.exploding_at,
        f.from_reversed_flow,
        _if_configured("s_churn"),
        f.by_churn,
        positions=("model_output", "timestep", "sigma_prev", "sample"),
        outputs=WithDerivative(1),
    ),
    "LCMScheduler": _DDPM,
    "LMSDiscreteScheduler": Family(f.exploding),
    "LTXEulerAncestralRFScheduler": replace(
        _FLOW, adds_noise=_if_configured("eta"), clock=f.by_sigma_interval
    ),
    "MiniMaxH3Scheduler": Family(f.flow, f.from_reversed_flow, _if_asked),
    "PNDMScheduler": _TIMESTEP,
    "PiflowScheduler": Family(f.flow, f.from_policy),
    "RePaintScheduler": Family(
        f.cumulative,
        f.repainted,
        always,
        f.by_descent,
        positions=("model_output", "timestep", "sample", "original_image", "mask"),
    ),
    "SASolverScheduler": replace(_DPM, adds_noise=always),
    "SCMScheduler": Family(f.angle, f.from_trigflow, always, f.by_interval),
    "ScoreSdeVeScheduler": Family(
        f.doubled, f.from_score, always, f.by_search, outputs=WithMean(black=0)
    ),
    "ScoreSdeVpScheduler": Family(
        f.continuous,
        f.from_noise,
        always,
        f.by_search,
        positions=("model_output", "sample", "timestep"),
        outputs=WithMean(black=-1),
    ),
    "TCDScheduler": replace(_DDIM, second_output_is_clean=False),
    "UnCLIPScheduler": _DDPM,
    "UniPCMultistepScheduler": Family(f.converted, keeps_clean=lambda config: config["predict_x0"]),
}

_INVERSE = ("DDIMInverseScheduler", "DPMSolverMultistepInverseScheduler")
_REFUSALS = {
    "it runs from the image towards noise, so there is no result to constrain": _INVERSE,
    "its samples are discrete tokens, which have no mass": (
        "AmusedScheduler",
        "BlockRefinementScheduler",
        "DiscreteDDIMScheduler",
        "EntropyBoundScheduler",
        "VQDiffusionScheduler",
    ),
    "its samples are the coordinates of a protein, not a picture": ("RFD4ProteinaScheduler",),
}


def family_of(cls: type) -> Family:
    """The row of `cls`, or of its nearest parent that has one."""
    for parent in cls.__mro__:
        if family := vars(parent).get("_vdelta_family") or _FAMILIES.get(parent.__name__):
            return family
    names = {parent.__name__ for parent in cls.__mro__}
    reason = next(
        (reason for reason, refused in _REFUSALS.items() if names.intersection(refused)),
        "how its model's output gives the clean image is not known until describe_scheduler says",
    )
    raise TypeError(
        f"{cls.__name__} cannot be wrapped: {reason}. Use a supported scheduler, such as "
        "DDIMScheduler, DPMSolverMultistepScheduler or FlowMatchEulerDiscreteScheduler."
    )


def runs_towards_noise(cls: type) -> bool:
    return any(parent.__name__ in _INVERSE for parent in cls.__mro__)


def check_supported(cls: type, config: Config) -> Family:
    family = family_of(cls)
    if family is _FAMILIES["FlowMatchLCMScheduler"] and config.get("invert_sigmas"):
        raise ValueError(
            f"{cls.__name__} cannot be wrapped with invert_sigmas: its `step` ignores that, and "
            "ends on noise. Use FlowMatchEulerDiscreteScheduler."
        )
    return family


def holds_mass(scheduler: SchedulerMixin) -> bool:
    """Whether the state is non-negative mass, in place of an image in [-1, 1] or a latent."""
    return bool((family := getattr(scheduler, "_vdelta_family", None)) and family.holds_mass)


# `describe_scheduler`: how the author of a scheduler adds its row to the table.


def _estimate(prediction: str | Callable[..., Tensor]) -> Estimate:
    if callable(prediction):
        return lambda g: prediction(g.scheduler, g.x, g.out, g.alpha, g.sigma)
    if prediction not in PREDICTIONS:
        raise ValueError(
            f"prediction must be one of {', '.join(map(repr, PREDICTIONS))}, or a function; "
            f"got {prediction!r}."
        )
    return PREDICTIONS[prediction]


def describe_scheduler(
    cls: type,
    *,
    like: type | None = None,
    levels: Callable[[SchedulerMixin, int], Pair] | None = None,
    prediction: str | Callable[..., Tensor] | None = None,
    adds_noise: bool | None = None,
    remembers: Literal["nothing", "clean", "noise"] | None = None,
    returns_clean: bool | None = None,
    holds_mass: bool | None = None,
) -> None:
    """Let `wrap` and `constrain` take a scheduler class of your own, and its subclasses.

    Its `step` must take `model_output`, `timestep` and `sample`, by those names or in that order,
    once for each of its `timesteps`, and return the next sample first.

    Args:
        like: a supported class that it behaves like. The other arguments then say what differs.
        levels: `levels(scheduler, i)` gives (α, σ), where the sample at `scheduler.timesteps[i]`
            is α·clean + σ·noise.
        prediction: what the model gives: "epsilon", "v_prediction", "flow_prediction" (noise -
            clean) or "sample"; or a function `(scheduler, sample, model_output, α, σ)` that gives
            the clean estimate. By default, the config's `prediction_type`.
        adds_noise: whether `step` draws fresh noise.
        remembers: what a multistep solver keeps in the list `scheduler.model_outputs`.
        returns_clean: whether the second output of `step` is the clean estimate.
        holds_mass: whether the sample is non-negative mass, not an image in [-1, 1] or a latent.
    """
    for value in (cls, like or cls):
        if not (isinstance(value, type) and issubclass(value, SchedulerMixin)):
            raise TypeError(
                "describe_scheduler takes classes that derive from diffusers' SchedulerMixin, "
                f"such as type(pipe.scheduler); got {value!r:.60}."
            )
    if not (callable(levels) or (like and levels is None)):
        raise TypeError(
            "describe_scheduler needs levels=, a function (scheduler, i) that gives (α, σ), or "
            "like=, a supported scheduler class."
        )
    if remembers not in (None, "nothing", "clean", "noise"):
        raise ValueError(f'remembers must be "nothing", "clean" or "noise"; got {remembers!r}.')
    row: dict[str, Any] = {}
    if levels is not None:
        row.update(levels=levels, clock=f.by_search)
    if prediction is not None:
        row.update(clean=_estimate(prediction))
    if adds_noise is not None:
        row.update(adds_noise=always if adds_noise else never)
    if remembers is not None:
        row.update(keeps_clean=lambda config: remembers == "clean")
    if returns_clean is not None:
        row.update(outputs=SAMPLE_AND_NEXT if returns_clean else SAMPLE_ONLY)
        row.update(second_output_is_clean=True)
    if holds_mass is not None:
        row.update(holds_mass=holds_mass)
    base = family_of(like) if like else Family(row["levels"], outputs=SAMPLE_ONLY)
    setattr(cls, "_vdelta_family", replace(base, **row))  # noqa: B010
