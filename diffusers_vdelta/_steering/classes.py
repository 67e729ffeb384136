"""Π_δ within a sampling step, for class proportions: the batch is resampled during the run."""

from typing import TYPE_CHECKING, cast

import torch
from torch import Tensor

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.conditioning import Conditioning
from .._diffusers.parts import CallInfo, find_caller
from .._diffusers.step import Step, StepCall, as_used, reorder
from .._files.images import working
from .._log import Record
from .._targets.frames import to_8_bits
from .._warnings import warn
from .decoder import is_due, most_calls
from .options import Options
from .view import Move

if TYPE_CHECKING:
    from .._targets.classes import ClassTarget

_VAE_CALLS = 6  # by default. The batch can only be resampled where it has been decoded
# Shares of the run. Before `_EARLY`, clean estimates are too blurred to classify. Until `_LATE`,
# resampling aims well inside the band, since labels still change and late copies look alike.
_EARLY, _LATE = 0.2, 0.6


def refuse_deterministic(name: str) -> ValueError:
    return ValueError(
        f"{name} adds no noise in this configuration, so resampling could only yield copies. Use "
        "DDPMScheduler, EulerAncestralDiscreteScheduler, an SDE solver, or DDIM with eta > 0."
    )


class Resampling:
    """Classifies the clean estimates, and replaces samples of surplus classes with copies."""

    def __init__(
        self, call: StepCall, options: Options, adapter: PipelineAdapter, caller: CallInfo
    ):
        target = cast("ClassTarget", options.target)
        self._classify, self._band = target.classify, target.band
        self._options, self._layout, self._codec = options, adapter.layout, adapter.codec
        if self._layout.frames > 1:
            raise ValueError("A ClassTarget classifies images; videos are not supported.")
        self._conditioning: Conditioning | None = None
        if options.mode != "observe":
            if not call.family.adds_noise(call.scheduler.config, call.arguments):
                raise refuse_deterministic(call.scheduler._stock.__name__)
            self._conditioning = Conditioning(caller, call.sample, self._layout.images)
            self._band.check_size(self._layout.images)

    def project(self, call: StepCall, step: Step, index: int) -> Move | None:
        """Reorder the outputs of `call`, which is the step `index` of the run, if it classifies."""
        last, band, codec = not step.remaining, self._band, self._codec
        if self._conditioning and index:
            self._conditioning.check_again(find_caller())
            self._conditioning = None
        if codec and not last:
            calls = most_calls(codec, self._options.vae_calls, _VAE_CALLS)
            if not is_due(calls - 1, index, step.remaining):
                return None

        z = working(call.outputs[0]) if last else as_used(call.scheduler, step.clean)
        z = self._layout.unpack(z)
        images = (codec.decode(z.float()) if codec else z / 2 + 0.5).clamp(0, 1)
        broken = images.isnan().flatten(1).any(1).cpu()
        if broken.any():
            raise ValueError(
                f"The model gave NaN at step {index}, in image {int(broken.nonzero()[0])}. "
                "Resampling would spread it; try float32."
            )
        labels = band.check_labels(self._classify(to_8_bits(images) if last else images))
        if len(labels) != len(images):
            raise ValueError(f"classify returned {len(labels)} labels for {len(images)} images.")

        chosen = torch.arange(len(labels))
        progress = index / max(index + step.remaining, 1)
        if self._options.acts_at(index) and (last or progress >= _EARLY):
            chosen = self._resample(labels, inner=progress < _LATE and not last, seed=index)
            rows = chosen.repeat(len(call.sample) // len(chosen)).to(z.device)
            reorder(call.scheduler, rows, call.outputs[0].shape)
            call.outputs[:] = [output[rows] for output in call.outputs]
        self._labels, self._copies = labels[chosen], len(chosen) - len(chosen.unique())
        metrics = band.metrics(labels), band.metrics(self._labels)
        return Move(images, images, lambda: metrics)

    def _resample(self, labels: Tensor, inner: bool, seed: int) -> Tensor:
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
        return band.choose(labels, lower, upper, torch.Generator().manual_seed(seed))

    def report(self, record: Record, move: Move, sample: Tensor) -> None:
        """After the last step, warn if the batch is outside the band, or has many copies."""
        labels, copies = self._labels, self._copies
        if self._options.mode == "observe":
            return
        if not move.note()[1].in_band:
            lower, upper = (bound / len(labels) for bound in self._band.count_bounds(len(labels)))
            cause = self._band.shortfall(labels, lower, upper) or "steps= leaves out the last step."
            warn(f"The run ends with class proportions outside the band. {cause}")
        if copies > len(labels) / 20:
            warn(
                f"{copies} of {len(labels)} images are exact copies, made at the last step to hold "
                "the band. Use more steps, a larger batch or a larger delta."
            )
