"""A run that holds each image to a band."""

import copy
import math

import torch
from diffusers import SchedulerMixin
from torch import Tensor
from torch.nn.functional import interpolate

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.caller import CallInfo
from .._diffusers.layouts import Doubled, Layout
from .._diffusers.schedulers import Arguments, family_of, holds_mass
from .._diffusers.step import History, Step, as_used, greatest, shifted
from .._files.images import working
from .._targets.binding import NO_TARGET, as_list, first
from .._warnings import name_images, warn
from .decoded import DecodedSpace
from .guide import Guide, NoGradient, descent
from .noise import drawn_noise, fresh_angle, shuffled, turn
from .options import Options
from .run import Run
from .spaces import LatentSpace, Move, PixelSpace, Space, Steer

# Where a gradient steers, the noise is exchanged as by renoise=2 down to this level, so that the
# model draws anew. That is under `guide`, and for a kind that needs real pictures.
_RENOISE, _RENOISE_UNTIL = 2.0, 0.5


def make_space(
    options: Options, adapter: PipelineAdapter, scheduler: SchedulerMixin, z: Tensor
) -> Space:
    """`z` is the unpacked sample."""
    target = options.target
    if adapter.codec:
        return DecodedSpace(target, adapter, z, options.vae_calls, options.has_pixel_pass)
    if first(target).reads == "latents":
        return LatentSpace(target, adapter)
    return (Space if holds_mass(scheduler) else PixelSpace)(target, adapter)


class BandRun(Run):
    def __init__(
        self,
        scheduler: SchedulerMixin,
        options: Options,
        arguments: Arguments,
        adapter: PipelineAdapter,
        caller: CallInfo,
    ):
        sample = arguments["sample"]
        super().__init__(options, sample, adapter)
        self.space = make_space(options, adapter, scheduler, self.layout.unpack(sample.detach()))
        self._history, self._family = History(), family_of(type(scheduler))
        # Not every `step` is given the pipeline's generator.
        self._generator = caller.variables.get("generator") if options.renoise else None
        self._blends = caller.is_a("Inpaint") or adapter.inpainting is not None
        self._literal = options.mode == "sample" or holds_mass(scheduler)
        steers = options.mode == "signal" and not self._literal
        self.guide = Guide(caller) if steers and options.guide else None
        targets = as_list(options.target)
        self._until = [part.steers_until for one in targets for part in one.parts]
        self._has_target: Tensor | None = None
        if NO_TARGET in targets:
            has = torch.tensor([one is not NO_TARGET for one in targets], device=sample.device)
            self._has_target = has.repeat_interleave(self.layout.frames).view(-1, 1, 1, 1)
        self._saved, self._acted = self.space, False
        self._exchanges = self.space.needs_real_pictures and options.renoise is None
        # The noise is moved once: after the first step that acts, unless that was done before it.
        # A kind that needs real pictures has no forecast to go by, and moves it at every step.
        self.moves_noise_at = (options.steps[0] or 0) if options.renoise is None else None

    def close(self) -> None:
        if self.guide:
            self.guide.close()

    def _checkpoint(self, is_repeat: bool) -> None:
        if is_repeat:
            self.space = self._saved
        self._saved = copy.copy(self.space)

    def _cutoff(self, step: Step) -> float:
        """The level that each band's `steers_until` is compared with at this step.

        A kind stops early if only the choice of the picture can honestly meet it.
        """
        if not any(0 < until < math.inf for until in self._until):  # this spares a wait
            return 0.0
        if not step.remaining:  # a pixel model's last step changes nothing then, but it warns
            is_last_word = isinstance(self.space, PixelSpace) and not self.options.has_pixel_pass
            return math.inf if is_last_word else 0.0
        level = float(step.level) if self.steps else math.inf
        # Pixel models settle their layout at lower noise.
        return math.inf if self.codec is None and level >= 0.5 else level

    def _spared(self, new: Tensor, old: Tensor | float) -> Tensor:
        """Unpacked `new` values, but `old` ones for the images that have no target."""
        return new if self._has_target is None else new.where(self._has_target, old)

    def before_step(self, scheduler: SchedulerMixin, arguments: dict[str, Tensor]) -> None:
        if self.guide:
            self.guide.pause(arguments)

    def after_step(
        self, scheduler: SchedulerMixin, arguments: Arguments, outputs: list[Tensor]
    ) -> None:
        super().after_step(scheduler, arguments, outputs)
        if self.guide:
            remaining = self._remaining if self.options.acts_at(self.steps) and self._acted else 0
            outputs[0] = self.guide.record(outputs[0], self.steps - 1, remaining)

    def _read(self, scheduler: SchedulerMixin, arguments: Arguments) -> Step:
        if self.guide and self.guide.recorded:
            with torch.enable_grad():
                return super()._read(scheduler, self.guide.recorded)
        return super()._read(scheduler, arguments)

    def _act(
        self, scheduler: SchedulerMixin, arguments: Arguments, step: Step, outputs: list[Tensor]
    ) -> None:
        space, sample, acts = self.space, outputs[0], self.options.acts_at(self.steps)
        on_sample = self._literal or not step.remaining
        z = working(sample) if on_sample else as_used(scheduler, step.clean.detach())
        z, change, noise = self.layout.unpack(z), None, None
        space.cutoff = self._cutoff(step)
        self._acted = acts and space.cutoff >= min(self._until)
        if not self._acted:
            move = space.observe(z, self.steps, step.remaining)
        elif on_sample:
            move = space.project(z) if self._literal else space.finish(z, sample.dtype, step.level)
            self._replace(z, self._spared(move.z, z), step, outputs)
        else:
            move = space.steer(z, self.steps, step.remaining, step.level)
            noise = self._noise_change(scheduler, arguments, step, move, outputs)
            change = self._shift(step, self.layout.pack(move.z), noise, outputs)
        self._history.update(scheduler, step, change, noise)
        self.log._add_note(self.steps, arguments["timestep"], move.note)
        self.log.preview = move.y if space.shows_pictures else None
        if not step.remaining and not sample.is_meta:
            if (
                self._acted
                and isinstance(space, PixelSpace)
                and not (self._literal or self._blends)
            ):
                self._note_pass(move)
            self._report(outputs[0])

    def _note_pass(self, move: Move) -> None:
        """On a pixel model, the last step is the pixel pass."""
        self.log._note_pass(self.options.target, move.x, move.y)
        self.log._end_pass()

    def _replace(self, old: Tensor, new: Tensor, step: Step, outputs: list[Tensor]) -> None:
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
        scheduler: SchedulerMixin,
        arguments: Arguments,
        step: Step,
        move: Steer,
        outputs: list[Tensor],
    ) -> Tensor | None:
        """What to add to ε, so that the model may draw another picture."""
        sample, strength, layout = outputs[0], self.options.renoise, self.layout
        gradient, is_due = self._gradient(step, move), self.steps == self.moves_noise_at
        is_due |= self.space.needs_real_pictures and self.moves_noise_at is not None
        self._exchanges |= gradient is not None
        is_upscaled = sample.shape != step.clean.shape  # the noise is all fresh then
        if is_upscaled or not (is_due or strength or self._exchanges):
            return None
        has_clean = len(outputs) > 1 and self._family.second_output_is_clean
        clean = working(outputs[1]) if has_clean else as_used(scheduler, step.clean.detach())
        noise = shifted(working(sample), clean, -step.alpha_next) / (step.sigma_next + 1e-8)
        own = layout.unpack_change(noise)
        change = torch.zeros_like(noise)
        if is_due:
            change = layout.pack(self.space.move_noise(own, move, step.level_next))
        if strength:
            generator = arguments.get("generator") or self._generator
            fresh = drawn_noise(step.clean, self._rows(sample), generator)
            change = turn(noise, fresh, fresh_angle(step, strength))
            if self.adapter.pinned or self._has_target is not None:
                is_ours = layout.pack(self._spared(torch.ones_like(own), 0.0))
                change = change.masked_fill_(is_ours == 0, 0)
        if gradient is not None:
            change = change + descent(layout, gradient, move.wanted, step.sigma)
        if self._exchanges and strength is None:
            angle = greatest(fresh_angle(step, _RENOISE)) * (step.level > _RENOISE_UNTIL)
            angle = angle * self.space.outside(move.wanted)
            change = change + layout.pack(turn(own, shuffled(own, self.steps), angle))
        return change

    def _gradient(self, step: Step, move: Steer) -> Tensor | None:
        """By the sample, of the picture along the wanted change, if `guide` has recorded one."""
        if not (self.guide and self.guide.recorded) or self.guide.leaf is None:
            return None
        try:
            return self.guide.gradient(
                lambda: self.space.linear_view(self.layout.unpack(step.clean)),
                self.guide.leaf,
                move.wanted,
            )
        except NoGradient as error:
            self.guide.give_up(error)
            return None

    def _rows(self, sample: Tensor) -> int:
        return self.layout.images if isinstance(self.layout, Doubled) else len(sample)

    def _shift(
        self, step: Step, change: Tensor, noise: Tensor | None, outputs: list[Tensor]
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
            shown = self.space.view(self.layout.unpack(working(sample)))
            inside = self.space.bound(shown).measure(shown).in_band
            outside = set((~inside).nonzero().flatten().tolist())
            if outside := outside - broken:
                cause = f"steps={options.steps} leaves out the last step"
                if options.acts_at(self.steps):
                    cause = 'mode="sample" can scale pixels beyond white, where they are clipped'
                    if any(len(one.parts) > 1 for one in as_list(options.target)):
                        cause += ", and joined targets may conflict"
                warn(
                    f"The run ends with {name_images(sorted(outside))} outside the band: {cause}. "
                    "Use constrain(pipe, target), or enforce(images, target)."
                )
