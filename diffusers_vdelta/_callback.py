"""`VDeltaCallback`: the log of a run, through any of diffusers' callback conventions.

With no target, the callback only shows the wrapped scheduler's log. With a target it measures each
sample itself. diffusers does not tell a callback when a run starts, so it has to work that out.
"""

from typing import TYPE_CHECKING, Any, ClassVar, cast

import torch
from diffusers import DiffusionPipeline, SchedulerMixin
from diffusers.callbacks import PipelineCallback
from torch import Tensor

from ._diffusers.adapter import find_adapter
from ._diffusers.parts import call_stack, find_scheduler, find_vae, pipeline_of
from ._diffusers.schedulers import holds_mass
from ._diffusers.vae import Codec
from ._diffusers.watch import current_caller
from ._files.images import working
from ._log import CURRENT_TRY, Entry, Record, Timestep, VDeltaLog, as_number, as_rows
from ._projection import Metrics, to_mass
from ._targets.binding import BoundTarget, as_list, bind, first
from ._targets.frames import to_8_bits
from ._targets.target import Targets

if TYPE_CHECKING:
    from ._targets.classes import ClassTarget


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
            as_list(target)  # which checks it
        self.log = VDeltaLog()
        self._target, self._codec = target, None if vae is None else Codec(vae)
        self._run: _Run | None = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}(target={self._target!r}, log={self.log!r})"

    def __call__(self, *args: Any) -> dict[str, Tensor] | None:
        """Takes the arguments of `callback_fn`, or the older (step, timestep, latents)."""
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
        if _steps_sound(scheduler):
            return
        if current := CURRENT_TRY.get():
            current.logs.add(self.log)
        if self._target is None:
            if (wrapped := _record_of(scheduler)) is None:
                raise ValueError(
                    "VDeltaCallback has no target, and the scheduler is not wrapped. Pass it a "
                    "target, or use it with constrain or VDeltaScheduler.wrap."
                )
            self.log._record = wrapped
            return
        if sample is None:
            raise ValueError('Add "latents" to callback_on_step_end_tensor_inputs.')
        run = self._run
        if not (run and run.record is self.log._record and run.goes_on(step, timestep, sample)):
            target = current.narrow(self._target) if current else self._target
            run = self._run = _Run(scheduler, target, sample, self._codec)
            self.log._record = run.record
        run.add(scheduler, step, timestep, sample)


class _Run:
    """The run that a callback with a target is measuring. `sample` is that of its first step."""

    def __init__(
        self, scheduler: SchedulerMixin, target: Targets, sample: Tensor, codec: Codec | None
    ):
        self.record, self._target = Record(target), target
        self._call, self._shape = _pipeline_call(), sample.shape
        self._bound: BoundTarget | None = None
        # A wrapped scheduler may know the VAE and the size of a loop that has no pipeline.
        caller, options = current_caller(), getattr(scheduler, "_vdelta_options", None)
        has_vae = find_vae(caller.pipe) is not None
        self._adapter = find_adapter(
            sample,
            caller,
            codec or (None if has_vae else getattr(options, "codec", None)),
            channels=first(target).latent_channels,
            borrows_vae=has_vae,
            latent_size=getattr(options, "latent_size", None),
        )

    def goes_on(self, step: int, timestep: Timestep, sample: Tensor) -> bool:
        """Whether this is a later step of the run, and not the first of another."""
        call, earlier = _pipeline_call(), self._earlier(step, timestep)
        if not earlier or (call is None and step == 0):  # None is a loop of the user's own
            return False
        return call is self._call and sample.shape == self._shape and step >= earlier[-1].step

    def add(self, scheduler: SchedulerMixin, step: int, timestep: Timestep, sample: Tensor) -> None:
        metrics, earlier = self._measure(scheduler, sample), self._earlier(step, timestep)
        self.record.entries = [*earlier, Entry(step, timestep, as_rows(metrics, metrics))]

        # The pixel pass of `constrain` comes after the last callback. Only the wrapper logs it.
        options = getattr(scheduler, "_vdelta_options", None)
        if options and options.context and scheduler._vdelta_run is None:
            own = tuple(self._target) if isinstance(self._target, list) else self._target
            self.record.ending = _record_of(scheduler) if options.target == own else None

    def _earlier(self, step: int, timestep: Timestep) -> list[Entry]:
        """The entries, without the last if this step repeats it. The number alone does not tell:
        under the older convention, two-stage schedulers report one at two timesteps."""
        entries = self.record.entries
        is_repeat = entries and entries[-1].step == step
        if is_repeat and as_number(entries[-1].timestep) == as_number(timestep):
            return entries[:-1]
        return entries

    def _measure(self, scheduler: SchedulerMixin, sample: Tensor) -> Metrics:
        target, adapter, reads = self._target, self._adapter, first(self._target).reads
        if reads == "batch":
            classes = cast("ClassTarget", target)
            labels = classes.classify(to_8_bits(adapter.images(sample)))
            return classes.band.metrics(classes.band.check_labels(labels))
        x = adapter.layout.unpack(working(sample))
        if reads == "latents":
            x = to_mass(x)
        elif not holds_mass(scheduler):
            # The paper's rule lets pixels pass white, and the wrapper measures them so.
            mode = getattr(getattr(scheduler, "_vdelta_options", None), "mode", None)
            is_unclipped = mode == "sample" and adapter.codec is None
            x = (x / 2 + 0.5).clamp_min(0) if is_unclipped else adapter.images(sample)
        self._bound = self._bound or bind(target, x, adapter.layout.frames, adapter.returned_frames)
        return self._bound.measure(x)


def _pipeline_call() -> object:
    """A token for the innermost call of a pipeline, or None in a loop of the user's own.

    It is kept among that call's locals. Steps and timesteps cannot tell two calls apart, and a
    reference to the frame would keep its tensors alive.
    """
    for frame in call_stack():
        if frame.f_code.co_name == "__call__" and pipeline_of(frame) is not None:
            return frame.f_locals.setdefault("_vdelta_call", object())
    return None


def _record_of(scheduler: SchedulerMixin) -> Record | None:
    """The latest run of a wrapped scheduler."""
    log = getattr(scheduler, "log", None)
    return log._record if isinstance(log, VDeltaLog) else None


def _steps_sound(scheduler: SchedulerMixin) -> bool:
    """Video pipelines step their sound with a copy of the wrapped scheduler, which logs nothing."""
    own, main = _record_of(scheduler), _record_of(find_scheduler(current_caller().pipe))
    return bool(own and main and main.entries and not own.entries)
