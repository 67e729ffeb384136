"""`describe_scheduler`: how the author of a scheduler adds its row to the table."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

from diffusers import SchedulerMixin
from torch import Tensor

from .clocks import by_search
from .estimates import PREDICTIONS, Estimate
from .families import SAMPLE_AND_NEXT, SAMPLE_ONLY, Family, always, family_of, never
from .levels import Pair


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
        row.update(levels=levels, clock=by_search)
    if prediction is not None:
        row.update(clean=_estimate(prediction))
    if adds_noise is not None:
        row.update(adds_noise=always if adds_noise else never)
    if remembers is not None:
        row.update(keeps_clean=lambda config: remembers == "clean")
        row.update(reuses_noise=remembers == "noise")
    if returns_clean is not None:
        row.update(outputs=SAMPLE_AND_NEXT if returns_clean else SAMPLE_ONLY)
        row.update(second_output_is_clean=True)
    if holds_mass is not None:
        row.update(holds_mass=holds_mass)
    base = family_of(like) if like else Family(row["levels"], outputs=SAMPLE_ONLY)
    setattr(cls, "_vdelta_family", replace(base, **row))  # noqa: B010
