"""One run of a wrapped scheduler: what happens after each stock step."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._io.images import working
from .._logging.log import VDeltaLog
from .._pipelines.caller import Caller
from .._pipelines.lens import Lens
from .._schedulers.families import Arguments, family_of, holds_mass
from .._schedulers.history import History, shifted
from .._schedulers.renoise import noise_change
from .._schedulers.step import Reader, Step, as_used
from .._targets.binding import is_latent
from .._targets.target import Targets
from .._warnings import name_images, warn
from .decoded import DecodedSpace
from .options import Options
from .spaces import LatentSpace, PixelSpace, Space


class Run(ABC):
    def __init__(self, options: Options, sample: Tensor, lens: Lens):
        self.options, self.lens, self.log = options, lens, VDeltaLog()
        self.layout, self.codec = lens.layout, lens.codec
        self.batch, self.steps, self.finished = len(sample), 0, False
        self.final: Tensor | None = None  # the last sample that the scheduler returned
        self._reader = Reader()

    def before_step(self, scheduler: Any, arguments: dict[str, Any]) -> None:  # noqa: B027
        """May replace the sample and the model's output that the stock step is about to get."""

    @torch.no_grad()
    def after_step(self, scheduler: Any, arguments: Arguments, outputs: list[Any]) -> None:
        """Log the step, and change its `outputs` in place: the next sample comes first."""
        step = self._reader.read(scheduler, arguments)
        self._act(scheduler, arguments, step, outputs)
        self.final = outputs[0]
        self.steps, self.finished = self.steps + 1, not step.remaining

    @abstractmethod
    def _act(
        self, scheduler: Any, arguments: Arguments, step: Step, outputs: list[Any]
    ) -> None: ...


def _make_space(target: Targets, lens: Lens, calls: int | None, scheduler: Any) -> Space:
    frames = lens.layout.frames
    if lens.codec:
        return DecodedSpace(target, lens.codec, calls, frames)
    if is_latent(target):
        return LatentSpace(target, frames)
    return (Space if holds_mass(scheduler) else PixelSpace)(target, frames)


class BandRun(Run):
    def __init__(
        self, scheduler: Any, options: Options, arguments: Arguments, lens: Lens, caller: Caller
    ):
        super().__init__(options, arguments["sample"], lens)
        target: Any = options.target
        self._space = _make_space(target, lens, options.vae_calls, scheduler)
        self._history = History()
        # Not every `step` is given the pipeline's generator.
        self._generator = caller.variables.get("generator") if options.renoise else None
        self._blends = caller.is_a("Inpaint")
        self._literal = options.mode == "sample" or holds_mass(scheduler)

    def _act(self, scheduler: Any, arguments: Arguments, step: Step, outputs: list[Any]) -> None:
        space, sample = self._space, outputs[0]
        on_sample = self._literal or not step.remaining
        z = self.layout.unpack(working(sample) if on_sample else as_used(scheduler, step.clean))
        self._history.note(scheduler, step.alpha)
        if not self.options.acts_at(self.steps):
            before = after = space.observe(z, self.steps, step.remaining)
        elif on_sample:
            z, before, after = space.project(z) if self._literal else space.finish(z, sample.dtype)
            outputs[0] = self.layout.pack(z).to(sample.dtype)
            if len(outputs) > 1 and not step.remaining:  # LCM pipelines decode this one
                same = outputs[1] is sample
                outputs[1] = outputs[0] if same else shifted(outputs[1], outputs[0] - sample)
        else:
            change, before, after = space.steer(z, self.steps, step.remaining)
            if self.options.renoise:
                self._renoise(scheduler, arguments, step, outputs)
            self._shift(scheduler, step, self.layout.pack(change), outputs)
        self.log._add(self.steps, arguments["timestep"], before, after)
        if not step.remaining and not sample.is_meta:
            self._report(outputs[0])

    def _renoise(
        self, scheduler: Any, arguments: Arguments, step: Step, outputs: list[Any]
    ) -> None:
        if outputs[0].shape != step.clean.shape:  # upscaled, with noise that is all fresh
            return
        has_clean = len(outputs) > 1 and family_of(type(scheduler)).second_output_is_clean
        clean = working(outputs[1]) if has_clean else as_used(scheduler, step.clean)
        generator = arguments.get("generator") or self._generator
        change = noise_change(
            step, clean, outputs[0], self.options.renoise, generator, self.layout.images
        )
        outputs[0] = shifted(outputs[0], change)
        self._history.shift_noise(scheduler, change, step.sigma / step.sigma_next)

    def _shift(self, scheduler: Any, step: Step, change: Tensor, outputs: list[Any]) -> None:
        """Add `change` to the clean part of the state, and leave its noise alone."""
        if change.shape != outputs[0].shape:  # FlowMatchLCM can upscale within a step
            change = interpolate(change, outputs[0].shape[2:], mode="bilinear")
        outputs[0] = shifted(outputs[0], change, step.alpha_next)
        if len(outputs) > 1:
            is_clean = family_of(type(scheduler)).second_output_is_clean
            outputs[1] = shifted(outputs[1], change, 1.0 if is_clean else step.alpha_next)
        self._history.shift(scheduler, change)

    def _report(self, sample: Tensor) -> None:
        """Warn of every way in which the pipeline's images may end up outside the band."""
        broken = self.log._report_nan()
        options = self.options
        if options.mode == "observe" or options.has_pixel_pass:
            return
        if self.codec:
            warn(
                "The scheduler sees latents only, so the decoded images are near the band but "
                "may not be in it. Use constrain(pipe, target), or enforce(images, target)."
            )
        elif self._blends:
            warn(
                "Inpainting blends the original back in after the last step, which can leave the "
                "band. Use constrain(pipe, target) with a pixel target, or enforce the result."
            )
        elif self._literal or not options.acts_at(self.steps):
            shown = self._space.view(self.layout.unpack(working(sample)))
            outside = set((~self._space.measure(shown).in_band).nonzero().flatten().tolist())
            if outside := outside - broken:
                cause = f"steps={options.steps} leaves out the last step"
                if options.acts_at(self.steps):
                    cause = 'mode="sample" can scale pixels beyond white, where they are clipped'
                warn(
                    f"The run ends with {name_images(sorted(outside))} outside the band: {cause}. "
                    "Use constrain(pipe, target), or enforce(images, target)."
                )
