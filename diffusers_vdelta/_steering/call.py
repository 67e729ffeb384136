"""One pass through a pipeline's `__call__` under `constrain`: its runs, and their check."""

from dataclasses import replace
from typing import Any

from diffusers import SchedulerMixin
from torch import Tensor

from .._logging.log import VDeltaLog
from .._pipelines.adapter import PipelineAdapter
from .._pipelines.autoencoder import UnreadableSample
from .._pipelines.caller import SEEN_CHUNKS, decode_chunk, find_caller
from .._pipelines.check import foreign_frames, gather, learn, matches
from .._pipelines.codec import Codec, is_codec
from .._pipelines.describe import description_of
from .._pipelines.formats import LEARNED, NoLayout
from .._pipelines.parts import find_vae, uncompiled
from .._pipelines.watch import CallWatcher, DecodeCall
from .._protocols import Pipeline, Variables
from .._schedulers.families import Arguments
from .._targets.binding import latent_channels
from .._targets.classes.target import ClassTarget
from .._targets.clip.target import ClipTarget
from .options import Options
from .run import Run
from .start import IdleRun, adapter_for, is_side_copy, make_run


def _has_keyframes(target: Any) -> bool:
    targets = target if isinstance(target, tuple) else (target,)
    return any(isinstance(one, ClipTarget) and len(one.keyframes) > 1 for one in targets)


class PipelineCall:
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
        self.runs, self._shown = 0, shown
        self._run: Run | None = None  # the latest
        self._is_hopeless = False  # learning the sample's format would not help

    @property
    def log(self) -> VDeltaLog:
        return self._run.log if self._run else VDeltaLog()

    @property
    def adapter(self) -> PipelineAdapter | None:
        return None if self._run is None or isinstance(self._run, IdleRun) else self._run.adapter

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

    def start_run(self, scheduler: SchedulerMixin, arguments: Arguments) -> Run:
        options, caller = self.options, self.watch.caller
        if is_side_copy(scheduler, caller.pipe):
            return IdleRun(options, arguments)
        try:
            adapter = adapter_for(options, arguments, caller)
            if adapter.is_part and _has_keyframes(options.target):
                raise UnreadableSample(
                    "The video is sampled in parts, and there is no telling where each lies among "
                    "the keyframes."
                )
        except UnreadableSample as error:
            if latent_channels(options.target):
                raise
            self.trouble, self._run = error.cause, IdleRun(options, arguments)
            self._is_hopeless = not isinstance(error, NoLayout)
        else:
            if isinstance(options.target, ClassTarget):
                # It compares each sample's encoded prompts, which exist only as locals.
                caller = replace(caller, variables={**find_caller().variables})
            self.trouble, self._run = None, make_run(scheduler, options, arguments, adapter, caller)
        self.runs += 1
        self._shown._follow(self._run.log)
        return self._run

    def check(self, may_learn: bool, result: object = None) -> bool:
        """Compare the last run with what the VAE was given. True if the run went wrong in a way
        that has now been learned; if it went wrong in any other, `trouble` says how."""
        adapter, sample, caller = self.adapter, self.final, self.watch.caller
        if sample is None:
            self.trouble = self.trouble or "No step of the pipeline's scheduler ran."
            return False
        if adapter and adapter.pinned:
            self.given = adapter.pinned.where
        vae, decodes = find_vae(caller.pipe), self.decodes
        if len(decodes) > 1 and caller.pipe is not None and not decode_chunk(caller):
            SEEN_CHUNKS[caller.pipe] = max(len(one.latents) for one in decodes)
        if not decodes or sample.is_meta or (decoded := gather(decodes, caller)) is None:
            return False
        latent_format = adapter and adapter.latent_format
        if adapter and (not latent_format or not latent_format.settings):
            return False
        if adapter and latent_format and matches(latent_format, adapter, sample, decoded):
            if self.given is None and self.runs == len(decodes) == 1:
                self.given = foreign_frames(adapter, sample, decoded)
            return False
        is_described = description_of(caller.pipe).latents is not None
        can_learn = may_learn and not is_described and not self._is_hopeless
        if can_learn and (learned := learn(sample, decodes, decoded, caller, Codec(vae))):
            assert caller.pipe is not None
            LEARNED[caller.pipe] = learned
            # A latent target is held on the scheduler's own scale.
            same = latent_format and latent_format.axes.pattern == learned.pattern
            return not (adapter and adapter.codec is None and same)
        self.trouble = self.trouble or (
            f"The latents {tuple(decodes[-1].latents.shape)} that the pipeline decoded are not "
            + (
                "those that the function given to describe_pipeline returns."
                if is_described
                else f"its scheduler's last sample {tuple(sample.shape)}, rearranged and scaled."
            )
        )
        return False
