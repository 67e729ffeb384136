"""One pass through a pipeline's `__call__` under `constrain`: its runs, and their check."""

import functools
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._diffusers.adapter import PipelineAdapter
from .._diffusers.caller import find_caller, learn_chunk
from .._diffusers.check import (
    decoded_pictures,
    foreign_frames,
    is_blended,
    learn_format,
    matches,
    under_each_mask,
)
from .._diffusers.formats import NoLayout
from .._diffusers.masks import (
    HELD,
    Inpainting,
    MaskArgument,
    find_inpainting,
    followed_mask,
    for_each,
    guess_mask,
    has_mask,
    has_pictures,
    learn_mask,
    read_mask,
    usual_masks,
)
from .._diffusers.parts import Pipeline, Variables, description_of, find_vae, uncompiled
from .._diffusers.returned import (
    ReturnedImages,
    find_kept,
    find_output,
    find_pictures,
    ranges,
    thumbnails,
)
from .._diffusers.step import StepCall
from .._diffusers.vae import UnreadableSample, is_codec
from .._diffusers.watch import CallWatcher, DecodeCall
from .._log import VDeltaLog
from .._targets.binding import as_list, first
from .options import Options
from .run import Run, adapter_for, is_side_copy


class PipelineCall:
    """Starts the runs of one call, and afterwards compares them with what the pipeline did."""

    def __init__(
        self,
        pipe: Pipeline,
        variables: Variables,
        options: Options,
        has_pixel_pass: bool,
        shown: VDeltaLog,
    ):
        self.options = replace(options, has_pixel_pass=has_pixel_pass)
        self.watch = CallWatcher(
            pipe, variables, lambda: (self.runs, self._run and self._run.steps)
        )
        self.trouble: str | None = None  # why the picture was not steered as it should be
        self.given: Tensor | None = None  # (F,): the latent frames that were not sampled
        self.returned: ReturnedImages | None = None  # these two are set by `check`
        self.free: Tensor | None = None  # the returned pixels that the pipeline did not keep
        self.runs, self._shown = 0, shown
        self._run: Run | None = None  # the latest
        self._blends = False  # the pipeline put its source's latents back before it decoded
        self._put_back: Tensor | None = None  # see `Edits.put_back`
        self._followed: MaskArgument | None = None  # the mask that explains that
        self._is_hopeless = False  # learning the sample's format would not help

    @property
    def log(self) -> VDeltaLog:
        return self._run.log if self._run else VDeltaLog()

    @property
    def adapter(self) -> PipelineAdapter | None:
        return self._run.adapter if self._run else None

    @property
    def final(self) -> Tensor | None:
        return None if self._run is None or self._run.final is None else self._run.final.detach()

    @property
    def decodes(self) -> list[DecodeCall]:
        """Those of the pipeline's VAE since the last step, if it is one that we can call too."""
        vae = uncompiled(find_vae(self.watch.caller.pipe))
        if not is_codec(vae):
            return []
        return [one for one in self.watch.decodes if one.vae is vae and one.latents.ndim > 3]

    def start_run(self, call: StepCall) -> Run:
        options, caller = self.options, self.watch.caller
        if is_side_copy(call.scheduler, caller.pipe):
            return Run(call, options)
        try:
            adapter = adapter_for(options, call.sample, caller)
            has_keyframes = any(one.has_keyframes for one in as_list(options.target))
            if has_keyframes and adapter.part and adapter.part.start is None:
                raise UnreadableSample(
                    "The video is sampled in parts, and there is no telling where each lies among "
                    "the keyframes."
                )
        except UnreadableSample as error:
            if first(options.target).reads == "latents":
                raise
            self.trouble, self._run = error.cause, Run(call, options)
            self._is_hopeless = not isinstance(error, NoLayout)
        else:
            if first(options.target).reads == "batch":
                # It compares each sample's encoded prompts, which exist only as locals.
                caller = replace(caller, variables={**find_caller().variables})
            self.trouble, self._run = None, Run(call, options, (adapter, caller))
        self.runs += 1
        self._shown._follow(self._run.log)
        self.watch.edits.restart()
        self._run.is_watched = first(options.target).reads == "pixels" and has_pictures(caller)
        return self._run

    @torch.no_grad()
    def check(self, may_learn: bool, result: object = None) -> bool:
        """Compare the last run with what the VAE was given, and with the `result` of the call.

        True if the run went wrong in a way that has now been learned. If it went wrong in any
        other, `trouble` says how.
        """
        if self.final is None:
            self.trouble = self.trouble or "No step of the pipeline's scheduler ran."
        elif not self.final.is_meta:
            adapter = self.adapter
            if has_learned := self._check_latents(self.final, may_learn):
                with suppress(UnreadableSample):  # one more try must do for the mask as well
                    adapter = adapter_for(self.options, self.final, self.watch.caller)
            if self._check_edits(adapter, may_learn) or has_learned:
                return True
        return self.check_pictures(result, may_learn)

    def _learn_mask(self, inpainting: Inpainting | None, may_learn: bool) -> bool:
        """From the end of a call, which a callback can have shaped at any step."""
        if not (may_learn and inpainting) or self.watch.edits.by_callback():
            return False
        return learn_mask(self.watch.caller, inpainting.argument)

    def _check_edits(self, adapter: PipelineAdapter | None, may_learn: bool) -> bool:
        """Find the mask by where the pipeline replaced its sample between the steps."""
        if adapter is None or self._run is None:
            return False
        caller, layout, edits = self.watch.caller, adapter.layout, self.watch.edits
        self._put_back = edits.put_back(layout, self._run.steps)
        if self._put_back is not None:
            self._followed = followed_mask(caller, self._put_back, layout.images, layout.frames)
        if may_learn and not edits.by_callback():
            return learn_mask(caller, self._followed)
        if self._followed not in (None, guess_mask(caller)):
            self.trouble = self.trouble or (
                "It does not follow its mask as expected. That is learned from a call in which no "
                "callback changes the latents."
            )
        return False

    def _check_latents(self, sample: Tensor, may_learn: bool) -> bool:
        adapter, caller, decodes = self.adapter, self.watch.caller, self.decodes
        guess = adapter and adapter.latent_format
        self.given = adapter.pinned.where if adapter and adapter.pinned else None
        learn_chunk(caller, [len(one.latents) for one in decodes])
        if not decodes or (adapter and not (guess and guess.settings)):
            return False
        if self.watch.edits.by_callback(at_end=True):  # what was decoded says nothing of the format
            self._blends = True
            return False
        tried = []
        for inpainting, decoded in under_each_mask(decodes, caller):
            if adapter and guess and matches(guess, adapter, sample, decoded):
                if self.given is None and self.runs == len(decodes) == 1:
                    self.given = foreign_frames(adapter, sample, decoded)
                if inpainting:
                    self._blends = is_blended(adapter, sample, decoded, decodes, caller)
                return self._learn_mask(inpainting, may_learn)
            tried.append((inpainting, decoded))
        is_described = description_of(caller.pipe).latents is not None
        can_learn = may_learn and not is_described and not self._is_hopeless
        for inpainting, decoded in tried if can_learn else ():
            if learned := learn_format(sample, decodes, decoded, caller):
                # A latent target is held on the scheduler's own scale, so only the order counts.
                reads_latents = adapter and not adapter.codec
                was_right = reads_latents and guess and guess.axes.pattern == learned.pattern
                return self._learn_mask(inpainting, may_learn) or not was_right
        if tried and not self.trouble:
            expected = f"its scheduler's last sample {tuple(sample.shape)}, rearranged and scaled"
            if is_described:
                expected = "those that the function given to describe_pipeline returns"
            shape = tuple(decodes[-1].latents.shape)
            self.trouble = f"The latents {shape} that the pipeline decoded are not {expected}."
        return False

    def check_pictures(self, result: object, may_learn: bool) -> bool:
        adapter, caller, output = self.adapter, self.watch.caller, find_output(result)[0]
        if not self.has_pixels(output):
            return False
        is_one_clip, channels = (
            bool(adapter and adapter.layout.images == 1 < adapter.layout.frames),
            3,
        )
        if adapter and not adapter.codec and self.final is not None:
            channels = adapter.layout.unpack(self.final).shape[1]
        self.returned = returned = find_pictures(output, is_one_clip, channels)
        if returned is None or not has_pictures(caller) or not (possible := ranges(returned)):
            return False
        returned.is_signed = possible[0]
        argument = self._followed or guess_mask(caller)
        guess, is_usual = read_mask(caller, argument), argument in usual_masks(caller)
        if guess and self._followed and not (is_usual or self._blends):
            self.free = self._free_of_put_back(guess, returned)
            return False
        is_settled = self._followed or self.watch.edits.by_callback()
        inpainting, self.free = find_kept(
            caller,
            returned,
            self.expected,
            self._blends or bool(guess and not is_usual),
            guess,
            None if is_settled else self._unsteered,
        )
        return not is_settled and self._learn_mask(inpainting, may_learn)

    def _free_of_put_back(self, mask: Inpainting, returned: ReturnedImages) -> Tensor:
        """Differential diffusion takes its last step everywhere, so what it keeps need not be the
        source to within a few levels. In a short run it also keeps grey parts to the end."""
        images = len(returned.pictures)
        free = mask.free(images, len(returned.frames) // images, returned.size)
        held = self._put_back
        if mask.argument.is_share and not mask.box and held is not None:
            held = for_each(held, images, len(returned.frames) // images)
            free = free * (interpolate(held, returned.size, mode="nearest-exact") < 1)
        return free

    def _unsteered(self) -> ReturnedImages | None:
        """The model's own last estimate. Decoding a video again would cost too much."""
        adapter, clean = self.adapter, self.log.clean_estimate
        if adapter is None or clean is None or adapter.layout.frames > 1 or self.watch.caller.crop:
            return None
        return find_pictures(adapter.decode(clean), False)

    @property
    def keeps_unknown_part(self) -> bool:
        """The pipeline held on to a part of its sample, and neither a mask nor the result says
        which pixels those are."""
        if self._put_back is None or self._followed or self.free is not None:
            return False
        held = self._put_back.mean((0, 1)) > HELD
        if guess := find_inpainting(self.watch.caller):
            held &= guess.drawn((held.shape[0], held.shape[1]))
        return bool(held.any() and (not held.all() or has_mask(self.watch.caller)))

    def has_pixels(self, output: object) -> bool:
        """Whether the target describes pixels, and the call was asked for any."""
        asks_latents = self.watch.caller.variables.get("output_type") == "latent"
        are_latents = asks_latents and isinstance(output, Tensor)
        return first(self.options.target).reads == "pixels" and not are_latents

    @functools.cached_property
    def expected(self) -> Tensor | None:
        """Thumbnails of the pictures that the last run stands for, before any overlay."""
        if self.adapter is None or self.final is None or self.final.is_meta:
            return None
        return thumbnails(decoded_pictures(self.adapter, self.final, self.decodes))
