"""Π_δ within a sampling step, for a target that each image is to meet.

A noisy sample is mostly noise, and projecting it would ruin the image. So write it as
x_t = α·x̂_0 + σ·ε, and project the model's clean estimate x̂_0. With Δ = Π_δ(x̂_0) - x̂_0, the next
sample gets α_next·Δ. Its noise ε is moved too, so that the model draws a picture that fits, and
the last step corrects the finished sample itself.
"""

import copy
import functools
import math

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor
from torch.nn.functional import interpolate

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.formulas import Scale
from .._diffusers.layouts import Doubled, Layout
from .._diffusers.parts import CallInfo
from .._diffusers.schedulers import holds_mass
from .._diffusers.step import History, Step, StepCall, as_used, greatest, shifted
from .._files.images import working
from .._log import Record
from .._targets.binding import NO_TARGET, as_list
from .._targets.report import PixelPass
from .._warnings import name_images, warn
from .guide import Guide, descent
from .options import Options
from .prior import move_noise
from .view import Move, PendingMove, View

# Where a gradient steers, the noise is exchanged as by renoise=2 down to this level, so that the
# model draws anew. That is under `guide`, and for a kind that needs real pictures.
_RENOISE, _RENOISE_UNTIL = 2.0, 0.5
_TINY = 1e-8


class Steering:
    """Holds each image of one run to its band."""

    def __init__(
        self, call: StepCall, options: Options, adapter: PipelineAdapter, caller: CallInfo
    ):
        sample, targets = call.sample, as_list(options.target)
        self._options, self._layout = options, adapter.layout
        self.view = View(options, adapter, call.scheduler, self._layout.unpack(sample.detach()))
        self._history = History()
        self._until = [part.steers_until for one in targets for part in one.parts]
        self._blends = caller.is_a("Inpaint") or adapter.inpainting is not None
        # The paper's own rule projects the sample, noise and all.
        self._projects_sample = options.mode == "sample" or holds_mass(call.scheduler)
        self._has_target: Tensor | None = None
        if NO_TARGET in targets:
            has = torch.tensor([one is not NO_TARGET for one in targets], device=sample.device)
            self._has_target = has.repeat_interleave(self._layout.frames).view(-1, 1, 1, 1)

        is_guided = options.guide and options.mode == "signal" and not self._projects_sample
        self.guide = Guide(caller) if is_guided else None
        # Not every `step` is given the pipeline's generator.
        self._generator = caller.variables.get("generator") if options.renoise else None
        self._exchanges = self.view.needs_real_pictures and options.renoise is None
        # The noise is moved once: after the first step that acts, unless that was done before it.
        # A kind that needs real pictures has no forecast to go by, and moves it at every step.
        self.moves_noise_at = (options.steps[0] or 0) if options.renoise is None else None

        self.has_acted = False  # at the latest step
        self._index, self._decoder_before = -1, self.view.decoder  # of that step

    def project(self, call: StepCall, step: Step, index: int) -> Move:
        """Change the outputs of `call`, which is the step `index` of the run."""
        view, sample = self.view, call.outputs[0]
        if index == self._index:  # a step that is taken again starts from the same state
            view.decoder = self._decoder_before
        self._index, self._decoder_before = index, copy.copy(view.decoder)
        view.cutoff = self._cutoff(step)
        self.has_acted = self._options.acts_at(index) and view.cutoff >= min(self._until)

        on_sample = self._projects_sample or not step.remaining
        z = working(sample) if on_sample else as_used(call.scheduler, step.clean.detach())
        z, change, noise = self._layout.unpack(z), None, None
        if not self.has_acted:
            move = view.observe(z, index, step.remaining)
        elif self._projects_sample:
            new, move = view.project(z)
            self._replace(call, step, z, new)
        elif not step.remaining:
            new, move = view.finish(z, sample.dtype, step.level)
            self._replace(call, step, z, new)
        else:
            move = view.steer(z, index, step.remaining, step.level)
            noise = self._noise_change(call, step, move)
            change = self._shift(call, step, self._layout.pack(move.change), noise)
        self._history.update(call.scheduler, step, change, noise)
        return move

    def _cutoff(self, step: Step) -> float:
        """The level that each band's `steers_until` is compared with at this step.

        A kind stops early if only the choice of the picture can honestly meet it.
        """
        if not any(0 < until < math.inf for until in self._until):  # this spares a wait
            return 0.0
        if not step.remaining:  # a pixel model's last step changes nothing then, but it warns
            is_last_word = self.view.is_pixels and not self._options.has_pixel_pass
            return math.inf if is_last_word else 0.0
        level = float(step.level) if self._index else math.inf
        # Pixel models settle their layout at lower noise.
        return math.inf if self.view.decoder is None and level >= 0.5 else level

    def _shift(self, call: StepCall, step: Step, change: Tensor, noise: Tensor | None) -> Tensor:
        """Add `change` to the clean part of the next sample, and `noise` to its ε."""
        outputs = call.outputs
        if change.shape != outputs[0].shape:  # FlowMatchLCM can upscale within a step
            change = interpolate(change, outputs[0].shape[2:], mode="bilinear")
        sample = outputs[0]
        if noise is not None:
            sample = shifted(working(sample), noise, step.sigma_next)
        outputs[0] = shifted(sample, change, step.alpha_next).to(outputs[0].dtype)
        if len(outputs) > 1:
            scale = 1.0 if call.family.second_output_is_clean else step.alpha_next
            outputs[1] = shifted(outputs[1], change, scale)
        return change

    def _replace(self, call: StepCall, step: Step, old: Tensor, new: Tensor) -> None:
        """Put `new` where `old` was unpacked from, exactly, and keep what else the sample holds."""
        outputs, sample, new = call.outputs, call.outputs[0], self._spared(new, old)
        if type(self._layout) is not Layout:
            new = self._layout.pack(new) + (sample - self._layout.pack(old))
        outputs[0] = new.to(sample.dtype)
        if len(outputs) > 1 and not step.remaining:  # LCM pipelines decode this one
            same = outputs[1] is sample
            outputs[1] = outputs[0] if same else shifted(outputs[1], outputs[0] - sample)

    def _spared(self, new: Tensor, old: Tensor | float) -> Tensor:
        """Unpacked `new` values, but `old` ones for the images that have no target."""
        return new if self._has_target is None else new.where(self._has_target, old)

    def _noise_change(self, call: StepCall, step: Step, move: PendingMove) -> Tensor | None:
        """What to add to ε, so that the model may draw another picture."""
        view, layout, strength = self.view, self._layout, self._options.renoise
        gradient = self.guide.of_step(view, step, move.wanted) if self.guide else None
        self._exchanges |= gradient is not None
        is_due = self.moves_noise_at is not None and (
            self._index == self.moves_noise_at or view.needs_real_pictures
        )
        sample = call.outputs[0]
        is_upscaled = sample.shape != step.clean.shape  # the noise is all fresh then
        if is_upscaled or not (is_due or strength or self._exchanges):
            return None

        if len(call.outputs) > 1 and call.family.second_output_is_clean:
            clean = working(call.outputs[1])
        else:
            clean = as_used(call.scheduler, step.clean.detach())
        noise = shifted(working(sample), clean, -step.alpha_next) / (step.sigma_next + _TINY)
        unpacked = layout.unpack_change(noise)

        change = torch.zeros_like(noise)
        if is_due:
            change = layout.pack(move_noise(view, unpacked, move, step.level_next))
        if strength:
            generator = call.arguments.get("generator") or self._generator
            rows = layout.images if isinstance(layout, Doubled) else len(sample)
            fresh = drawn_noise(step.clean, rows, generator)
            change = turn(noise, fresh, fresh_angle(step, strength))
            if view.adapter.pinned or self._has_target is not None:
                is_ours = layout.pack(self._spared(torch.ones_like(unpacked), 0.0))
                change = change.masked_fill_(is_ours == 0, 0)
        if gradient is not None:
            change = change + descent(layout, gradient, move.wanted, step.sigma)
        if self._exchanges and strength is None:
            angle = greatest(fresh_angle(step, _RENOISE)) * (step.level > _RENOISE_UNTIL)
            angle = angle * view.outside(move.wanted)
            change = change + layout.pack(turn(unpacked, shuffled(unpacked, self._index), angle))
        return change

    def report(self, record: Record, move: Move, sample: Tensor) -> None:
        """After the last step, warn of every way in which the images may end outside the band."""
        options, view = self._options, self.view
        if sample.is_meta:
            return
        if self.has_acted and view.is_pixels and not (self._projects_sample or self._blends):
            pixel_pass = PixelPass()  # which this step has been
            pixel_pass.add(options.target, move.x, move.y)
            record.add_pass(pixel_pass)
        broken = record.report_nan()
        if options.mode == "observe" or options.has_pixel_pass:
            return
        if view.decoder:
            warn(
                "The scheduler sees latents only, so the decoded images are near the band but "
                "may not be in it. Use constrain(pipe, target), or enforce(images, target)."
            )
        elif self._blends:
            warn(
                "Inpainting blends the original back in after the last step, which can leave the "
                "band. Use constrain(pipe, target) with a pixel target, or enforce the result."
            )
        elif self._projects_sample or not options.acts_at(self._index):
            shown = view.see(self._layout.unpack(working(sample)))
            inside = view.bound(shown).measure(shown).in_band
            outside = set((~inside).nonzero().flatten().tolist())
            if outside := outside - broken:
                cause = f"steps={options.steps} leaves out the last step"
                if options.acts_at(self._index):
                    cause = 'mode="sample" can scale pixels beyond white, where they are clipped'
                    if any(len(one.parts) > 1 for one in as_list(options.target)):
                        cause += ", and joined targets may conflict"
                warn(
                    f"The run ends with {name_images(sorted(outside))} outside the band: {cause}. "
                    "Use constrain(pipe, target), or enforce(images, target)."
                )


# Exchanging part of the noise for fresh noise, at the same level. Old noise keeps suggesting the
# picture that the model saw in it before the projection; fresh noise lets it draw another.


def fresh_angle(step: Step, strength: float) -> Scale:
    """The θ by which a step turns ε into cos θ·ε + sin θ·z, where z is fresh.

    cos θ = (SNR before the step / SNR after it)^(strength / 2), so the noise exchanged over a run
    does not depend on the number of steps. At strength 1 this turns a DDIM step into a DDPM step.
    """
    ratio = step.alpha * step.sigma_next / (step.sigma * step.alpha_next + _TINY)
    if isinstance(ratio, Tensor):
        return (ratio.clamp(0, 1) ** strength).acos() * (step.sigma_next > 0)
    return math.acos(min(max(ratio, 0.0), 1.0) ** strength) if step.sigma_next > 0 else 0.0


def turn(noise: Tensor, fresh: Tensor, angle: Scale) -> Tensor:
    """The change of `noise` that turns it towards `fresh` by `angle`."""
    angle = angle if isinstance(angle, Tensor) else torch.tensor(angle)
    return noise * angle.cos().sub_(1) + fresh.to(noise.dtype) * angle.sin()


def drawn_noise(
    like: Tensor, images: int, generator: torch.Generator | list[torch.Generator] | None
) -> Tensor:
    """From the user's generator. DiT steps each of its `images` twice, with the same noise."""
    noise = randn_tensor((images, *like.shape[1:]), generator, like.device, like.dtype)
    return noise if len(like) == images else torch.cat([noise, noise])


@functools.lru_cache(maxsize=4)
def _signs(device: torch.device) -> Tensor:
    """A fixed sequence of ±1. Its length is prime, so that it falls out of step with any grid."""
    with torch.inference_mode(False):
        bits = torch.rand(4099, generator=torch.Generator().manual_seed(0), device="cpu") < 0.5
        return (1 - 2 * bits.to(torch.int8)).to(device)


def shuffled(noise: Tensor, index: int) -> Tensor:
    """Fresh unit noise, made of each image's `noise`, shifted along and with fixed signs flipped.

    It uses up no generator, is the same in any batch, and changes smoothly with `noise`. Each
    `index` gives another, from the golden ratio's even spacing.
    """
    rows, signs = noise.detach().flatten(1).float(), _signs(noise.device)
    count = rows.shape[1]
    size = torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp_min_(1e-12) / count**0.5
    rows = rows.roll(int((index + 1) * 0.6180339887 % 1 * count), 1) / size
    return (rows * signs.repeat(count // len(signs) + 1)[:count]).view(noise.shape)
