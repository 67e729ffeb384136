"""`guide=True`: the gradient of the picture through whatever the pipeline does between two steps.

A step returns a sample that records, and leaves autograd switched on. By the next step, the model's
output carries the graph of the denoiser, of guidance and of all else, whichever pipeline made it.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from diffusers import ModelMixin
from torch import Tensor

from .._pipelines.parts import decoders, uncompiled
from .._warnings import warn

_SHARE = 0.35  # of the steps. With checkpointing, each of them takes about three times as long


def _denoisers(pipe: Any) -> list[Any]:
    """The pipeline's diffusers models, other than its VAE."""
    parts = (part for part in getattr(pipe, "__dict__", {}).values() if part is not None)
    vaes = decoders(pipe)
    models = (uncompiled(part) for part in parts if not any(part is vae for vae in vaes))
    return [model for model in models if isinstance(model, ModelMixin)]


def _is_offloaded_by_layer(model: Any) -> bool:
    return any(
        getattr(getattr(module, "_hf_hook", None), "offload", None) is True
        or "group_offloading" in getattr(getattr(module, "_diffusers_hook", None), "hooks", {})
        for module in model.modules()
    )


def _restore(models: list[Any]) -> None:
    while models:
        models.pop().disable_gradient_checkpointing()


class Guide:
    def __init__(self, pipe: Any):
        self._models = _denoisers(pipe)
        self._switched: list[Any] = []  # those whose checkpointing is on for our sake
        self._leaf: Tensor | None = None
        self._was_enabled = self._is_off = False
        self.recorded: dict[str, Any] | None = None  # this step's arguments, with their graph
        weakref.finalize(self, _restore, self._switched)
        if torch.is_inference_mode_enabled():
            self._give_up("torch.inference_mode records no gradients", "Use torch.no_grad")
        elif any(map(_is_offloaded_by_layer, self._models)):
            self._give_up(
                "the denoiser's weights are offloaded layer by layer",
                "Use enable_model_cpu_offload",
            )

    def __deepcopy__(self, memo: Any) -> "Guide":
        return self

    def _give_up(self, cause: str, cure: str) -> None:
        self._is_off = True
        warn(f"guide=True cannot work here: {cause}. The run goes on without it. {cure}.")

    def record(self, sample: Tensor, step: int, remaining: int) -> Tensor:
        """`sample` as the pipeline should get it, after `step`."""
        self._leaf = self.recorded = None
        guided = max(1, int(_SHARE * (step + remaining + 1)))
        if self._is_off or step >= guided or remaining < 2:
            _restore(self._switched)
            return sample
        for model in self._models:
            can = getattr(model, "_supports_gradient_checkpointing", False)
            if can and not model.is_gradient_checkpointing:
                model.enable_gradient_checkpointing()
                self._switched.append(model)
        self._was_enabled = torch.is_grad_enabled()
        torch.set_grad_enabled(True)
        self._leaf = sample.detach().requires_grad_()
        return self._leaf.clone()  # pipelines may write to it

    def pause(self, arguments: dict[str, Any]) -> None:
        """Before the stock step, which gets `arguments` without their graph."""
        if self._leaf is None:
            return
        torch.set_grad_enabled(self._was_enabled)
        if arguments["model_output"].requires_grad and arguments["sample"].requires_grad:
            self.recorded = dict(arguments)
        else:
            self._give_up(
                "the denoiser's output has no gradient",
                "Call the denoiser outside any torch.no_grad block of its own",
            )
        for name in ("model_output", "sample"):
            arguments[name] = arguments[name].detach()

    def gradient(self, picture: Callable[[], Tensor], wanted: Tensor) -> Tensor | None:
        """The direction of the last sample in which `picture()` moves along `wanted`."""
        assert self._leaf is not None
        # Of unit size in each image, or a backward pass in half precision would underflow.
        wanted = wanted / wanted.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-12)
        try:
            with torch.enable_grad():
                (found,) = torch.autograd.grad(picture(), self._leaf, wanted)
        except RuntimeError as error:
            cause = f"the backward pass failed ({str(error).splitlines()[0][:120]})"
            self._give_up(cause, "Leave it out, or switch off caches and quantised kernels")
            return None
        return found.float().nan_to_num_(0, 0, 0)
