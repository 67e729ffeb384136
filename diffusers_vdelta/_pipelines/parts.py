"""Finding a pipeline's VAE, scheduler and inner pipelines, whatever they are called."""

import re
import sys
from typing import Any, TypeVar

import torch
from diffusers import DiffusionPipeline, SchedulerMixin

from .._protocols import Autoencoder, Pipeline
from .describe import description_of

_Model = TypeVar("_Model")

_VAES = ("vae", "vqvae", "movq", "vqgan")
_NOT_PICTURES = ("audio", "sound", "text", "prior", "inverse", "noising", "low_res")


def is_modular(pipe: object) -> bool:
    module = sys.modules.get("diffusers.modular_pipelines.modular_pipeline")
    return module is not None and isinstance(pipe, module.ModularPipeline)


def is_pipeline(thing: object) -> bool:
    return isinstance(thing, DiffusionPipeline) or is_modular(thing)


def _attributes(pipe: object) -> dict[str, Any]:
    found = getattr(pipe, "__dict__", {})
    return {k: v for k, v in found.items() if not any(word in k for word in _NOT_PICTURES)}


def uncompiled(module: _Model) -> _Model:
    return getattr(module, "_orig_mod", module)


def family(pipe: Pipeline | None) -> list[Pipeline]:
    """`pipe` and the pipelines inside it, as a combined pipeline has them."""
    inner = [one for one in _attributes(pipe).values() if is_pipeline(one) and one is not pipe]
    return [] if pipe is None else [pipe, *inner]


def decoders(pipe: Pipeline | None) -> list[Autoencoder]:
    """The models that can turn latents into pictures, the likeliest first."""
    parts = _attributes(pipe)
    first = [getattr(pipe, name, None) for name in (description_of(pipe).vae, *_VAES) if name]
    others: list[Any] = [
        v for v in parts.values() if isinstance(v, torch.nn.Module) and hasattr(v, "decode")
    ]
    return list({id(vae): vae for vae in first + others if vae is not None}.values())


def find_vae(pipe: Pipeline | None) -> Autoencoder | None:
    return next((vae for one in family(pipe) for vae in decoders(one)), None)


def has_place_for_vae(pipe: Pipeline) -> bool:
    """True also for a latent pipeline that was loaded with `vae=None`."""
    return any(name in vars(pipe) for name in _VAES)


def denoisers(pipe: Pipeline | None, kinds: str = "transformer|unet") -> list[torch.nn.Module]:
    parts = _attributes(pipe).items()
    return [v for k, v in parts if re.search(kinds, k) and isinstance(v, torch.nn.Module)]


def find_scheduler(pipe: Pipeline | None) -> SchedulerMixin:
    """The scheduler that samples the returned picture: in a cascade, that of the last stage.
    None if there is none."""
    named = getattr(pipe, description_of(pipe).scheduler or "scheduler", None)
    if named is not None:
        return named
    found = [
        v for p in family(pipe) for v in _attributes(p).values() if isinstance(v, SchedulerMixin)
    ]
    return found[-1] if found else None


def holders(pipe: Pipeline, scheduler: SchedulerMixin) -> list[tuple[Pipeline, str]]:
    """Each pipeline of the family that holds `scheduler`, with the name that it gives it."""
    found = [(one, k) for one in family(pipe) for k, v in vars(one).items() if v is scheduler]
    name = description_of(pipe).scheduler or "scheduler"
    return [(one, k) for one, k in found if k == name] or found or [(pipe, name)]
