"""`VDeltaCallback`: the log of a run, through any of diffusers' callback conventions."""

import inspect
from typing import Any, ClassVar, cast

import torch
from diffusers import DiffusionPipeline, SchedulerMixin
from diffusers.callbacks import PipelineCallback
from torch import Tensor

from ._diffusers.adapter import PipelineAdapter, find_adapter
from ._diffusers.caller import pipeline_of
from ._diffusers.parts import find_scheduler, find_vae
from ._diffusers.schedulers import holds_mass
from ._diffusers.vae import Codec
from ._diffusers.watch import current_caller
from ._files.images import working
from ._log import CURRENT_TRY, Timestep, VDeltaLog, _Entry, _number, _stack
from ._projection import Metrics, to_mass
from ._targets.binding import as_list, bind, first
from ._targets.classes import ClassTarget
from ._targets.driver import BoundTarget
from ._targets.frames import to_8_bits
from ._targets.target import Targets


def _log_of(scheduler: SchedulerMixin) -> VDeltaLog | None:
    log = getattr(scheduler, "log", None)
    return log if isinstance(log, VDeltaLog) else None


def _steps_sound(scheduler: SchedulerMixin) -> bool:
    """Video pipelines step their sound with a copy of the wrapped scheduler, which logs nothing."""
    own, main = _log_of(scheduler), _log_of(find_scheduler(current_caller().pipe))
    return own is not None and main is not None and bool(main._entries) and not own._entries


def _pipeline_call() -> object:
    """A token for the innermost call of a pipeline, or None in a loop of the user's own.

    It is kept among that call's locals. Steps and timesteps cannot tell two calls apart, and a
    reference to the frame would keep its tensors alive.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_name == "__call__" and pipeline_of(frame) is not None:
            return frame.f_locals.setdefault("_vdelta_call", object())
    return None


class VDeltaCallback(PipelineCallback):
    """Keeps the last run in `log`. Pass it as `callback_on_step_end=`, in
    `MultiPipelineCallbacks`, as the older `callback=`, or as `wrap(..., callback=)`.

    With no `target`, it takes the wrapped scheduler's rows. With one, it needs no wrapper: it
    measures the sample after each step, noise and all, so its `_before` and `_after` are equal.
    Latents are then decoded at every step, by `vae` or else by the pipeline's own. Under
    `constrain` with the same target, its last step is that of the returned images.
    """

    tensor_inputs: ClassVar[list[str]] = ["latents"]

    def __init__(self, target: Targets | None = None, *, vae: torch.nn.Module | None = None):
        super().__init__()
        if target is not None:
            as_list(target)
        self.log = VDeltaLog()
        self._target, self._codec = target, None if vae is None else Codec(vae)
        self._adapter: PipelineAdapter | None = None
        self._bound: BoundTarget | None = None
        self._run: tuple[object, torch.Size] | None = None  # its call, and the sample's shape

    def __repr__(self) -> str:
        return f"{type(self).__name__}(target={self._target!r}, log={self.log!r})"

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
        self._record(find_scheduler(pipeline), step_index, timestep, callback_kwargs.get("latents"))
        return callback_kwargs

    @torch.no_grad()
    def _record(
        self, scheduler: SchedulerMixin, step: int, timestep: Timestep, sample: Tensor | None
    ) -> None:
        target, wrapped = self._target, _log_of(scheduler)
        if _steps_sound(scheduler):
            return
        if current := CURRENT_TRY.get():
            current.logs.add(self.log)
            target = None if target is None else current.narrow(target)
        if target is None:
            if wrapped is None:
                raise ValueError(
                    "VDeltaCallback has no target, and the scheduler is not wrapped. Pass it a "
                    "target, or use it with constrain or VDeltaScheduler.wrap."
                )
            self.log._follow(wrapped)
            return
        if sample is None:
            raise ValueError('Add "latents" to callback_on_step_end_tensor_inputs.')
        entries, call = self.log._entries, _pipeline_call()
        # Under the older convention, two-stage schedulers report one step number at two timesteps.
        if entries and (entries[-1].step, _number(entries[-1].timestep)) == (
            step,
            _number(timestep),
        ):
            entries = entries[:-1]
        if (
            self._adapter is None
            or not entries
            or step < entries[-1].step
            or (call, sample.shape) != self._run
            or (call is None and step == 0)
        ):
            self._adapter, self._bound = self._find_adapter(scheduler, target, sample), None
            self._run, entries = (call, sample.shape), []
            self.log._follow(VDeltaLog._of(target))
        metrics = self._measure(scheduler, target, self._adapter, sample)
        self.log._record.entries = [*entries, _Entry(step, timestep, _stack(metrics, metrics))]
        options = getattr(scheduler, "_vdelta_options", None)
        if wrapped is not None and options and options.block and scheduler._vdelta_run is None:
            given = tuple(target) if isinstance(target, list) else target
            self.log._record.ending = wrapped._record if options.target == given else None

    def _find_adapter(
        self, scheduler: SchedulerMixin, target: Targets, sample: Tensor
    ) -> PipelineAdapter:
        """A wrapped scheduler may know the VAE and the size of a loop that has no pipeline."""
        caller, options = current_caller(), getattr(scheduler, "_vdelta_options", None)
        has_vae = find_vae(caller.pipe) is not None
        return find_adapter(
            sample,
            caller,
            self._codec or (None if has_vae else getattr(options, "codec", None)),
            channels=first(target).latent_channels,
            borrows_vae=has_vae,
            latent_size=getattr(options, "latent_size", None),
        )

    def _measure(
        self,
        scheduler: SchedulerMixin,
        target: Targets,
        adapter: PipelineAdapter,
        sample: Tensor,
    ) -> Metrics:
        if (reads := first(target).reads) == "batch":
            classes = cast(ClassTarget, target)
            labels = classes.classify(to_8_bits(adapter.images(sample)))
            return classes.band.metrics(classes.band.check_labels(labels))
        mode = getattr(getattr(scheduler, "_vdelta_options", None), "mode", None)
        x = adapter.layout.unpack(working(sample))
        if reads == "latents":
            x = to_mass(x)
        elif not holds_mass(scheduler):
            # The paper's rule lets pixels pass white, and the wrapper measures them so.
            is_unclipped = mode == "sample" and adapter.codec is None
            x = (x / 2 + 0.5).clamp_min(0) if is_unclipped else adapter.images(sample)
        self._bound = self._bound or bind(target, x, adapter.layout.frames, adapter.returned_frames)
        return self._bound.measure(x)
