"""A run that holds each image to a band."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._io.images import working
from .._pipelines.adapter import PipelineAdapter
from .._pipelines.caller import Caller
from .._pipelines.layouts import Doubled, Layout
from .._pipelines.postprocess import resized
from .._schedulers.families import Arguments, family_of, holds_mass
from .._schedulers.history import History, shifted
from .._schedulers.renoise import drawn_noise, fresh_angle, noise_change
from .._schedulers.step import Step, as_used
from .._targets.binding import is_latent
from .._warnings import name_images, warn
from .budget import Budget
from .decoded import DecodedSpace
from .guide import Guide
from .noise import NoiseSteering
from .options import Options
from .run import Run
from .spaces import LatentSpace, Move, PixelSpace, Space, Steer


def _make_space(
    options: Options, adapter: PipelineAdapter, scheduler: Any, device: torch.device
) -> Space:
    target: Any = options.target
    if adapter.codec:
        is_video = adapter.layout.frames > 1
        budget = Budget.of(adapter.codec, options.vae_calls, is_video, options.has_pixel_pass)
        return DecodedSpace(target, adapter, budget, device)
    if is_latent(target):
        return LatentSpace(target, adapter)
    return (Space if holds_mass(scheduler) else PixelSpace)(target, adapter)


class BandRun(Run):
    def __init__(
        self,
        scheduler: Any,
        options: Options,
        arguments: Arguments,
        adapter: PipelineAdapter,
        caller: Caller,
    ):
        sample = arguments["sample"]
        super().__init__(options, sample, adapter)
        self._space = _make_space(options, adapter, scheduler, sample.device)
        self._history, self._family = History(), family_of(type(scheduler))
        # Not every `step` is given the pipeline's generator.
        self._generator = caller.variables.get("generator") if options.renoise else None
        self._blends = caller.is_a("Inpaint") or adapter.inpainting is not None
        self._literal = options.mode == "sample" or holds_mass(scheduler)
        steers = options.mode == "signal" and not self._literal
        self._composer = NoiseSteering(self.layout, sample) if steers else None
        self._guide = Guide(caller.pipe) if steers and options.guide else None

    def before_step(self, scheduler: Any, arguments: dict[str, Any]) -> None:
        if self._guide:
            self._guide.pause(arguments)

    def after_step(self, scheduler: Any, arguments: Arguments, outputs: list[Any]) -> None:
        super().after_step(scheduler, arguments, outputs)
        if self._guide:
            remaining = self._remaining if self.options.acts_at(self.steps) else 0
            outputs[0] = self._guide.record(outputs[0], self.steps - 1, remaining)

    def _read(self, scheduler: Any, arguments: Arguments) -> Step:
        if self._guide and self._guide.recorded:
            with torch.enable_grad():
                return super()._read(scheduler, self._guide.recorded)
        return super()._read(scheduler, arguments)

    def _act(self, scheduler: Any, arguments: Arguments, step: Step, outputs: list[Any]) -> None:
        space, sample, acts = self._space, outputs[0], self.options.acts_at(self.steps)
        on_sample = self._literal or not step.remaining
        z = working(sample) if on_sample else as_used(scheduler, step.clean.detach())
        z, change, noise = self.layout.unpack(z), None, None
        if not acts:
            move = space.observe(z, self.steps, step.remaining)
        elif on_sample:
            move = space.project(z) if self._literal else space.finish(z, sample.dtype)
            self._replace(z, move.z, step, outputs)
        else:
            move = space.steer(z, self.steps, step.remaining)
            noise = self._noise_change(scheduler, arguments, step, z, move, outputs)
            change = self._shift(step, self.layout.pack(move.z), noise, outputs)
        self._history.update(scheduler, step, change, noise)
        self.log._add_note(self.steps, arguments["timestep"], move.note)
        self.log.preview = move.y if space.shows_pictures else None
        if not step.remaining and not sample.is_meta:
            if acts and isinstance(space, PixelSpace) and not (self._literal or self._blends):
                self._note_pass(move)
            self._report(outputs[0])

    def _note_pass(self, move: Move) -> None:
        """On a pixel model, the last step is the pixel pass."""
        target: Any = self.options.target
        self.log._note_pass(target, move.x, move.y)
        self.log._end_pass()

    def _replace(self, old: Tensor, new: Tensor, step: Step, outputs: list[Any]) -> None:
        """Put `new` where `old` was unpacked from, exactly, and keep what else the sample holds."""
        sample = outputs[0]
        if type(self.layout) is not Layout:
            new = self.layout.pack(new) + (sample - self.layout.pack(old))
        outputs[0] = new.to(sample.dtype)
        if len(outputs) > 1 and not step.remaining:  # LCM pipelines decode this one
            same = outputs[1] is sample
            outputs[1] = outputs[0] if same else shifted(outputs[1], outputs[0] - sample)

    def _noise_change(
        self,
        scheduler: Any,
        arguments: Arguments,
        step: Step,
        z: Tensor,
        move: Steer,
        outputs: list[Any],
    ) -> Tensor | None:
        """What to add to ε, so that the model may draw another picture."""
        sample, strength, composer = outputs[0], self.options.renoise, self._composer
        if composer is None or sample.shape != step.clean.shape:  # upscaled: the noise is all fresh
            return None

        def clean() -> Tensor:
            has_clean = len(outputs) > 1 and self._family.second_output_is_clean
            return working(outputs[1]) if has_clean else as_used(scheduler, step.clean)

        noise = None
        if strength is None:
            free = move.free
            if free is not None:
                seen = resized(z[:, :1], (move.x.shape[2], move.x.shape[3]))
                free = resized(self.adapter.postprocess.lift(free, seen), (z.shape[2], z.shape[3]))
            noise = composer.noise_change(step, z, move, sample, clean, free)
        elif strength:
            generator = arguments.get("generator") or self._generator
            fresh = drawn_noise(step.clean, self._rows(sample), generator)
            noise = noise_change(step, clean(), sample, fresh_angle(step, strength), fresh)
            if self.adapter.pins:
                noise = noise.masked_fill_(self.layout.pack(torch.ones_like(z)) == 0, 0)
        if self._guide and self._guide.recorded:
            gradient = self._guide.gradient(
                lambda: self._space.linear_view(self.layout.unpack(step.clean)), move.wanted
            )
            if gradient is not None:
                tilt = composer.along(gradient, step, move)
                noise = tilt if noise is None else noise + tilt
        return noise

    def _rows(self, sample: Tensor) -> int:
        return self.layout.images if isinstance(self.layout, Doubled) else len(sample)

    def _shift(
        self, step: Step, change: Tensor, noise: Tensor | None, outputs: list[Any]
    ) -> Tensor:
        """Add `change` to the clean part of the state, and `noise` to its ε."""
        if change.shape != outputs[0].shape:  # FlowMatchLCM can upscale within a step
            change = interpolate(change, outputs[0].shape[2:], mode="bilinear")
        sample = (
            outputs[0] if noise is None else shifted(working(outputs[0]), noise, step.sigma_next)
        )
        outputs[0] = shifted(sample, change, step.alpha_next).to(outputs[0].dtype)
        if len(outputs) > 1:
            is_clean = self._family.second_output_is_clean
            outputs[1] = shifted(outputs[1], change, 1.0 if is_clean else step.alpha_next)
        return change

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
            inside = self._space.bound(shown).measure(shown).in_band
            outside = set((~inside).nonzero().flatten().tolist())
            if outside := outside - broken:
                cause = f"steps={options.steps} leaves out the last step"
                if options.acts_at(self.steps):
                    cause = 'mode="sample" can scale pixels beyond white, where they are clipped'
                warn(
                    f"The run ends with {name_images(sorted(outside))} outside the band: {cause}. "
                    "Use constrain(pipe, target), or enforce(images, target)."
                )
