"""Holding a batch's class proportions by resampling it during the run."""

from typing import cast

import torch
from diffusers import SchedulerMixin
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.caller import CallInfo, find_caller
from .._diffusers.schedulers import Arguments, family_of
from .._diffusers.step import Step, as_used, reorder
from .._files.images import working
from .._targets.classes.target import ClassTarget
from .._targets.frames import to_8_bits
from .._warnings import warn
from .budget import CLASS_CALLS, is_due, most_calls
from .conditioning import Conditioning
from .options import Options
from .run import Run

# Shares of the run. Before `_EARLY`, clean estimates are too blurred to classify. Until `_LATE`,
# resampling aims well inside the band, since labels still change and late copies look alike.
_EARLY, _LATE = 0.2, 0.6


def refuse_deterministic(name: str) -> ValueError:
    return ValueError(
        f"{name} adds no noise in this configuration, so resampling could only yield copies. Use "
        "DDPMScheduler, EulerAncestralDiscreteScheduler, an SDE solver, or DDIM with eta > 0."
    )


class ClassRun(Run):
    """Classifies the clean estimates, and replaces samples of surplus classes with copies."""

    def __init__(
        self,
        scheduler: SchedulerMixin,
        options: Options,
        arguments: Arguments,
        adapter: PipelineAdapter,
        caller: CallInfo,
    ):
        super().__init__(options, arguments["sample"], adapter)
        target = cast(ClassTarget, options.target)
        self._classify, self._band = target.classify, target.band
        if self.layout.frames > 1:
            raise ValueError("A ClassTarget classifies images; videos are not supported.")
        self._conditioning: Conditioning | None = None
        if options.mode != "observe":
            if not family_of(type(scheduler)).adds_noise(scheduler.config, arguments):
                raise refuse_deterministic(scheduler._stock.__name__)
            self._conditioning = Conditioning(caller, arguments["sample"], self.layout.images)
            self._band.check_size(self.layout.images)

    def _act(
        self, scheduler: SchedulerMixin, arguments: Arguments, step: Step, outputs: list[Tensor]
    ) -> None:
        last, band = not step.remaining, self._band
        if self._conditioning and self.steps:
            self._conditioning.check_again(find_caller())
            self._conditioning = None
        if self.codec and not last:
            calls = most_calls(self.codec, self.options.vae_calls, CLASS_CALLS)
            if not is_due(calls - 1, self.steps, step.remaining):
                return
        z = self.layout.unpack(working(outputs[0]) if last else as_used(scheduler, step.clean))
        images = (self.codec.decode(z.float()) if self.codec else z / 2 + 0.5).clamp(0, 1)
        broken = images.isnan().flatten(1).any(1).cpu()
        if broken.any():
            raise ValueError(
                f"The model gave NaN at step {self.steps}, in image {int(broken.nonzero()[0])}. "
                "Resampling would spread it; try float32."
            )
        labels = band.check_labels(self._classify(to_8_bits(images) if last else images))
        if len(labels) != len(images):
            raise ValueError(f"classify returned {len(labels)} labels for {len(images)} images.")
        index = torch.arange(len(labels))
        progress = self.steps / max(self.steps + step.remaining, 1)
        if self.options.acts_at(self.steps) and (last or progress >= _EARLY):
            index = self._resample(labels, inner=progress < _LATE and not last)
            whole = index.repeat(self.batch // len(index)).to(z.device)
            reorder(scheduler, whole, outputs[0].shape)
            outputs[:] = [output[whole] for output in outputs]
        after = band.metrics(labels[index])
        self.log._add(self.steps, arguments["timestep"], band.metrics(labels), after)
        if last and self.options.mode != "observe":
            self._report(labels[index], bool(after.in_band), len(index) - len(index.unique()))

    def _resample(self, labels: Tensor, inner: bool) -> Tensor:
        """Indices of a batch that is as near to the band as the classes in it allow."""
        band, n = self._band, len(labels)
        lower, upper = band.count_bounds(n)
        if inner:
            centre = band.w_ref * n
            lower = torch.maximum(lower, torch.lerp(centre, lower, 1 / 3).floor())
            upper = torch.minimum(upper, torch.lerp(centre, upper, 1 / 3).ceil())
        present = band.counts(labels) > 0
        lower, upper = lower * present, upper * present
        if upper.sum() < n:
            upper = n * present.double()
        return band.choose(labels, lower, upper, torch.Generator().manual_seed(self.steps))

    def _report(self, labels: Tensor, in_band: bool, copies: int) -> None:
        if not in_band:
            lower, upper = (bound / len(labels) for bound in self._band.count_bounds(len(labels)))
            cause = self._band.shortfall(labels, lower, upper) or "steps= leaves out the last step."
            warn(f"The run ends with class proportions outside the band. {cause}")
        if copies > len(labels) / 20:
            warn(
                f"{copies} of {len(labels)} images are exact copies, made at the last step to hold "
                "the band. Use more steps, a larger batch or a larger delta."
            )
