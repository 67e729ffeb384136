"""`guide=True`: the gradient of the picture through whatever the pipeline does between two steps.

A step returns a sample that records what is computed from it. By the next step, the model's output
carries the graph of the denoiser, of guidance and of all else, whichever pipeline made it.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from diffusers import ModelMixin
from torch import Tensor

from .._diffusers.formulas import Arguments, Scale
from .._diffusers.layouts import Layout
from .._diffusers.offload import is_offloaded_by_layer, onload
from .._diffusers.parts import CallInfo, decoders, denoisers, uncompiled
from .._diffusers.step import Step
from .._diffusers.tape import Tape, graph_of, stop_recording
from .._warnings import warn
from .view import View

_SHARE = 0.35  # of the steps. With checkpointing, each of them takes about three times as long
_LONGEST_MOVE = 10.0  # in standard deviations of the noise


class NoGradient(Exception):
    """Why there can be no backward pass through the denoiser, and what would allow one."""

    def __init__(self, cause: str, cure: str):
        self.cause, self.cure = cause, cure

    @classmethod
    def detached(cls) -> "NoGradient":
        cure = "Call the denoiser outside any torch.no_grad block of its own, or compiled function"
        return cls("the denoiser's output has no gradient", cure)

    @classmethod
    def failed(cls, error: RuntimeError) -> "NoGradient":
        cause = f"the backward pass failed ({str(error).partition(chr(10))[0][:120]})"
        return cls(cause, "Leave it out, or switch off quantised kernels")


def descent(layout: Layout, gradient: Tensor, wanted: Tensor, sigma: Scale) -> Tensor:
    """The move along `gradient` that would make the `wanted` change of the picture, if the model
    were linear (Polyak's step). It is in units of the noise, whose size is `sigma`."""
    slope = layout.unpack_change(gradient * sigma)
    size = layout.lengths(slope).clamp_min(1e-12)
    length = (layout.lengths(wanted).square() / size).clamp_max(_LONGEST_MOVE)
    return layout.pack(slope * (length / size)).nan_to_num(0)


def _has_cache(model: ModelMixin) -> bool:
    """A cache reuses what earlier calls computed, so a call cannot be repeated for its gradient."""
    registries = (vars(module).get("_diffusers_hook") for module in model.modules())
    hooks = (hook for one in registries for hook in getattr(one, "hooks", {}).values())
    return any(getattr(hook, "_is_stateful", False) for hook in hooks)


class Guide:
    """Records the denoiser's graph from one step to the next, and takes gradients through it."""

    def __init__(self, caller: CallInfo):
        self._caller, vaes = caller, decoders(caller.pipe)
        parts = (p for p in getattr(caller.pipe, "__dict__", {}).values() if p not in vaes)
        self._models = [p for p in map(uncompiled, parts) if isinstance(p, ModelMixin)]
        self.has_cache = any(map(_has_cache, self._models))
        self.recorded: Arguments | None = None  # this step's arguments, with their graph
        self._leaf: Tensor | None = None  # the sample that they were computed from
        self._undo = ExitStack()  # of what was done to the models
        self._is_off = self._was_enabled = False

    def __deepcopy__(self, memo: object) -> "Guide":
        return self

    def _check(self) -> None:
        if self.has_cache:
            raise NoGradient("the denoiser has a cache switched on", "Call its disable_cache()")
        if torch.is_inference_mode_enabled():
            raise NoGradient("torch.inference_mode records no gradients", "Use torch.no_grad")
        if any(map(is_offloaded_by_layer, self._models)):
            cause = "the denoiser's weights are offloaded layer by layer"
            raise NoGradient(cause, "Use enable_model_cpu_offload")

    def switch_off(self) -> None:
        self._is_off = True

    def give_up(self, error: NoGradient, instead: str | None = None) -> None:
        self.switch_off()
        instead = instead or "The run goes on without it"
        warn(f"guide=True cannot work here: {error.cause}. {instead}. {error.cure}.")

    def _prepare_models(self) -> None:
        """Only under `constrain`, which is sure to call `close` however the call ends."""
        if not self._caller.is_watched:
            return
        for model in self._models:
            can = getattr(model, "_supports_gradient_checkpointing", False)
            if can and not model.is_gradient_checkpointing:
                self._undo.callback(model.disable_gradient_checkpointing)
                model.enable_gradient_checkpointing()

    def close(self) -> None:
        """Leave the samples and the models as they were."""
        self._undo.close()
        self._leaf = self.recorded = None

    @contextmanager
    def differentiating(self) -> Iterator[None]:
        """For calls of the denoiser that record a graph. Any failure becomes `NoGradient`."""
        self._check()
        try:
            self._prepare_models()
            yield
        except RuntimeError as error:
            raise NoGradient.failed(error) from None
        finally:
            self.close()

    def record(self, sample: Tensor, step: int, remaining: int) -> Tensor:
        """`sample` as the pipeline should get it, after `step`."""
        self.close()
        if self._is_off or step >= max(1, int(_SHARE * (step + remaining + 1))):
            return sample
        try:
            self._check()
        except NoGradient as error:
            self.give_up(error)
            return sample
        if remaining < 2:
            return sample
        self._prepare_models()
        self._leaf = sample.detach().requires_grad_()
        return Tape(self._caller, self._undo).start(self._leaf)

    def pause(self, arguments: dict[str, Tensor]) -> None:
        """Before the stock step, which gets `arguments` without the graph that is only ours."""
        recorded = {name: graph_of(x) for name, x in arguments.items()}
        stop_recording(arguments)
        if self._leaf is None:
            return
        self._was_enabled = torch.is_grad_enabled()
        if recorded["model_output"].requires_grad and recorded["sample"].requires_grad:
            self.recorded = recorded
        else:
            self.give_up(NoGradient.detached())

    def of_step(self, view: View, step: Step, wanted: Tensor) -> Tensor | None:
        """`gradient` by the sample that the last step returned, if its graph was recorded."""
        if not self.recorded or self._leaf is None:
            return None
        try:
            return self.gradient(view, step, self._leaf, wanted)
        except NoGradient as error:
            self.give_up(error)
            return None

    def gradient(self, view: View, step: Step, sample: Tensor, wanted: Tensor) -> Tensor:
        """The gradient by `sample` of the product of the step's picture and a `wanted` change."""
        # Of unit size in each image, or a backward pass in half precision would underflow.
        size = wanted.reshape(len(sample) if len(wanted) % len(sample) == 0 else 1, -1)
        size = size.abs().amax(1).clamp_min(1e-12)
        scaled = (wanted.reshape(len(size), -1) / size[:, None]).view(wanted.shape)
        for model in denoisers(self._caller.pipe)[:1] if len(self._models) > 1 else self._models:
            onload(model)  # a decode may have sent it to the CPU
        try:
            with torch.enable_grad():
                picture = view.see_unclipped(view.adapter.layout.unpack(step.clean))
                keeps = self._was_enabled  # the caller may have a use for the graph too
                (found,) = torch.autograd.grad(picture, sample, scaled, retain_graph=keeps)
        except RuntimeError as error:
            raise NoGradient.failed(error) from None
        return found.float().nan_to_num_(0, 0, 0) * size.view(-1, *[1] * (found.ndim - 1))
