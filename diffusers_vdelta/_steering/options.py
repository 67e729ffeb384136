"""The arguments of `wrap`: checked once, and saved with the scheduler."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from .._diffusers.vae import Codec
from .._targets.binding import NO_TARGET, as_list, first
from .._targets.checks import check_choice, check_version
from .._targets.target import Target, Targets

_VERSION = 4


def _is_pair(value: object, least: int, optional: bool) -> bool:
    return (
        isinstance(value, tuple | list)
        and len(value) == 2
        and all(
            (optional and n is None) or (isinstance(n, Integral) and int(n) >= least) for n in value
        )
    )


def _checked_renoise(value: object) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"renoise must be a finite number from 0, such as 2; got {value!r}.")
    return float(value)


@dataclass
class Options:
    target: Targets
    mode: str = "signal"
    codec: Codec | None = None
    callback: Callable[..., object] | None = None
    steps: tuple[int | None, int | None] = (None, None)
    vae_calls: int | None = None
    latent_size: tuple[int, int] | None = None
    renoise: float | None = None  # None: as much as the target calls for
    guide: bool = False
    borrows_vae: bool = False  # loaded from disk: the VAE is that of the calling pipeline
    has_pixel_pass: bool = False  # under `constrain`
    context: object = None  # of that `constrain`

    def __post_init__(self) -> None:
        check_choice("mode", self.mode, ("signal", "sample", "observe"))
        reads = first(self.target).reads
        self.target = tuple(self.target) if isinstance(self.target, list) else self.target
        if self.mode == "sample" and self.codec and reads == "pixels":
            raise ValueError(
                'mode="sample" projects the noisy sample itself, which a VAE cannot decode. '
                'Use mode="signal", or a target from BlockTarget.from_latents.'
            )
        if self.callback is not None and not callable(self.callback):
            raise TypeError("callback must be callable as callback(step, timestep, sample).")
        if not _is_pair(self.steps, 0, True) or (
            self.steps[1] is not None and self.steps[1] <= (self.steps[0] or 0)
        ):
            raise ValueError(
                "steps must be (start, stop) with 0 ≤ start < stop, where None leaves an end "
                f"open; got {self.steps!r}."
            )
        if self.vae_calls is not None and not _is_pair([self.vae_calls] * 2, 1, False):
            raise ValueError(f"vae_calls must be a whole number from 1, got {self.vae_calls!r}.")
        if self.latent_size is not None and not _is_pair(self.latent_size, 2, False):
            raise ValueError(f"latent_size must be (height, width), got {self.latent_size!r}.")
        self.renoise = _checked_renoise(self.renoise)
        check_choice("guide", self.guide, (False, True))
        if self.mode == "sample" or reads == "batch":
            for name in ("renoise", "guide"):
                if getattr(self, name):
                    raise ValueError(f'{name} needs a BlockTarget and mode="signal". Leave it out.')

    def acts_at(self, step: int) -> bool:
        start, stop = self.steps
        return self.mode != "observe" and (start or 0) <= step and (stop is None or step < stop)

    def to_config(self) -> dict[str, Any]:
        """Version 3, which earlier releases read too, unless an image has no target."""
        targets = [None if one is NO_TARGET else one.to_dict() for one in as_list(self.target)]
        return {
            "version": _VERSION if None in targets else 3,
            "target": targets if isinstance(self.target, tuple) else targets[0],
            "mode": self.mode,
            "steps": [n if n is None else int(n) for n in self.steps],
            "vae": self.codec is not None or self.borrows_vae,
            "vae_calls": self.vae_calls and int(self.vae_calls),
            "latent_size": self.latent_size and [int(n) for n in self.latent_size],
            "renoise": self.renoise,
            "guide": self.guide,
        }

    @classmethod
    def from_config(cls, saved: Any) -> "Options":
        try:
            check_version(saved["version"], _VERSION)
            target = saved["target"]
            if isinstance(target, list):
                target = [None if one is None else Target.from_dict(one) for one in target]
            else:
                target = Target.from_dict(target)
            return cls(
                target,
                saved["mode"],
                steps=saved["steps"],
                vae_calls=saved["vae_calls"],
                latent_size=saved["latent_size"],
                renoise=saved["renoise"] if saved["version"] > 1 else 0.0,
                guide=saved["guide"] if saved["version"] > 2 else False,
                borrows_vae=saved["vae"],
            )
        except (KeyError, TypeError, ValueError) as error:
            cause = f"the field {error} is missing." if isinstance(error, KeyError) else error
            raise ValueError(f'Cannot load "_vdelta" in scheduler_config.json: {cause}') from error
