"""`VDeltaCallback`: the log of a run, through any of diffusers' callback conventions."""

from typing import Any, ClassVar

import torch
from diffusers import DiffusionPipeline, ModelMixin, SchedulerMixin
from diffusers.callbacks import PipelineCallback
from torch import Tensor

from .._io.images import working
from .._maths.softplus import to_mass
from .._pipelines.adapter import PipelineAdapter, find_adapter
from .._pipelines.codec import Codec
from .._pipelines.parts import find_scheduler, find_vae
from .._pipelines.watch import current_caller
from .._schedulers.families import holds_mass
from .._targets.binding import as_list, bind, is_latent, latent_channels
from .._targets.classes.target import ClassTarget
from .._targets.target import Constraint, Targets
from .log import Timestep, VDeltaLog


class VDeltaCallback(PipelineCallback):
    """Keeps the last run in `log`. Pass it as `callback_on_step_end=`, in
    `MultiPipelineCallbacks`, as the older `callback=`, or as `wrap(..., callback=)`.

    With no `target`, it takes the wrapped scheduler's rows. With one, it needs no wrapper: it
    measures the sample after each step, noise and all, so its `_before` and `_after` are equal.
    Latents are then decoded at every step, by `vae` or else by the pipeline's own.
    """

    tensor_inputs: ClassVar[list[str]] = ["latents"]

    def __init__(self, target: Targets | None = None, *, vae: ModelMixin | None = None):
        super().__init__()
        if isinstance(target, ClassTarget):
            raise TypeError('Log a ClassTarget with VDeltaScheduler.wrap(..., mode="observe").')
        self.log = VDeltaLog()
        if target is not None:
            as_list(target)
        self._target, self._codec = target, None if vae is None else Codec(vae)
        self._adapter: PipelineAdapter | None = None
        self._bound: Constraint | None = None
        self._last: tuple[int, torch.Size] | None = None

    def __call__(self, *args: Any) -> dict[str, Tensor] | None:
        if len(args) == 4:
            return self.callback_fn(*args)
        self._record(find_scheduler(current_caller().pipe), *args)
        return None

    def callback_fn(
        self,
        pipeline: DiffusionPipeline,
        step_index: int,
        timestep: Timestep,
        callback_kwargs: dict[str, Tensor],
    ) -> dict[str, Tensor]:
        self._record(pipeline.scheduler, step_index, timestep, callback_kwargs.get("latents"))
        return callback_kwargs

    @torch.no_grad()
    def _record(
        self, scheduler: SchedulerMixin, step: int, timestep: Timestep, sample: Tensor | None
    ) -> None:
        if self._target is None:
            if not isinstance(getattr(scheduler, "log", None), VDeltaLog):
                raise ValueError(
                    "VDeltaCallback has no target, and the scheduler is not wrapped. Pass it a "
                    "target, or use it with constrain or VDeltaScheduler.wrap."
                )
            self.log._follow(scheduler.log)
            return
        if sample is None:
            raise ValueError('Add "latents" to callback_on_step_end_tensor_inputs.')
        if self._adapter is None or self._starts_anew(step, timestep, sample):
            self._adapter, self._bound = self._find_adapter(sample), None
            self.log._follow(VDeltaLog())
        if is_latent(self._target) or holds_mass(scheduler):
            x = self._adapter.layout.unpack(working(sample))
            x = to_mass(x) if is_latent(self._target) else x
        else:
            x = self._adapter.images(sample)
        self._bound = self._bound or bind(self._target, x, self._adapter.layout.frames)
        metrics = self._bound.measure(x)
        self.log._add(step, timestep, metrics, metrics)
        self._last = (step, sample.shape)

    def _starts_anew(self, step: int, timestep: Timestep, sample: Tensor) -> bool:
        if self._last is None or sample.shape != self._last[1] or step < self._last[0]:
            return True
        # Under the older convention, two-stage schedulers can report one step number twice.
        return step == self._last[0] and bool(timestep == self.log._entries[-1].timestep)

    def _find_adapter(self, sample: Tensor) -> PipelineAdapter:
        caller = current_caller()
        has_vae, channels = find_vae(caller.pipe) is not None, latent_channels(self._target)
        return find_adapter(sample, caller, self._codec, channels=channels, borrows_vae=has_vae)
