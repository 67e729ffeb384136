"""One pass through a pipeline's `__call__` under `constrain`.

The call starts a run at each first step. When it has returned, what the pipeline did is compared
with what its last run took it to do. Then its pictures are put in the band.
"""

from dataclasses import replace

import torch
from torch import Tensor

from .._diffusers.check import Check, LastRun
from .._diffusers.masks import Inputs
from .._diffusers.parts import Pipeline, Variables, find_caller, find_scheduler
from .._diffusers.returned import ReturnedImages, find_output
from .._diffusers.schedulers import holds_mass
from .._diffusers.step import StepCall
from .._diffusers.vae import UnreadableSample
from .._diffusers.watch import CallWatcher
from .._log import Record, VDeltaLog
from .._targets.binding import as_list, first
from .._targets.passes import measure_images
from .._targets.report import warn_if_left_far
from .._targets.target import Targets
from .._warnings import is_trial, name_images, warn
from .options import Options
from .pixel_pass import pixel_pass
from .run import Run, adapter_for, is_side_copy


class PipelineCall:
    """`shown` is the log that the user holds, which follows the latest run."""

    found: Check  # set by `check`

    def __init__(
        self,
        pipe: Pipeline,
        variables: Variables,
        options: Options,
        has_pixel_pass: bool,
        shown: VDeltaLog,
    ):
        self.options, self._shown = replace(options, has_pixel_pass=has_pixel_pass), shown
        self.watch = CallWatcher(pipe, variables, lambda: (self._runs, self.run and self.run.steps))
        self.trouble: str | None = None  # why the picture was not steered as it should be
        self.run: Run | None = None  # the latest
        self._runs = 0
        self._is_hopeless = False  # learning its sample's format would not help

    @property
    def log(self) -> VDeltaLog:
        return self.run.log if self.run else VDeltaLog()

    def start_run(self, call: StepCall) -> Run:
        """If its sample cannot be read, the run is idle, and the pixel pass has to do it all."""
        options, caller = self.options, self.watch.caller
        if is_side_copy(call.scheduler, caller.pipe):
            return Run(call, options)
        reads = first(options.target).reads
        try:
            adapter = adapter_for(options, call.sample, caller)
            has_keyframes = any(one.has_keyframes for one in as_list(options.target))
            if has_keyframes and adapter.part and adapter.part.start is None:
                raise UnreadableSample(
                    "The video is sampled in parts, and there is no telling where each lies among "
                    "the keyframes."
                )
        except UnreadableSample as error:
            if reads == "latents":
                raise
            self.trouble, self.run = error.cause, Run(call, options)
            self._is_hopeless = not error.can_be_learned
        else:
            if reads == "batch":
                # It compares each sample's encoded prompts, which exist only as locals.
                caller = replace(caller, variables={**find_caller().variables})
            self.trouble, self.run = None, Run(call, options, (adapter, caller))
        self._runs += 1
        self._shown._record = self.run.log._record
        self.watch.edits.restart()
        self.run.is_watched = reads == "pixels" and bool(Inputs(caller).by_name)
        return self.run

    def check(self, may_learn: bool, result: object) -> bool:
        """True if the run went wrong in a way that has now been learned. If it went wrong in any
        other, `trouble` says how."""
        last = LastRun()
        if (run := self.run) and run.final is not None:
            sample, clean = run.final.detach(), run.log.clean_estimate
            last = LastRun(
                sample, clean, run.steps, self._runs == 1, run.adapter, self._is_hopeless
            )
        is_of_mass = holds_mass(find_scheduler(self.watch.caller.pipe))
        is_of_pixels = first(self.options.target).reads == "pixels" and not is_of_mass
        self.found = found = Check(self.watch, last, self.trouble, may_learn)
        found.compare(result, is_of_pixels)
        self.trouble = found.trouble
        self.watch.decodes.clear()  # to make room for the pixel pass
        return found.has_learned


@torch.no_grad()
def end_call(call: PipelineCall, result: object) -> object:
    """`result`, which `call.check` has seen, with its pictures in the band."""
    target, found, adapter = call.options.target, call.found, call.run and call.run.adapter
    name, record = type(call.watch.caller.pipe).__name__, call.log._record
    if call.trouble:
        warn(f"{name}: {call.trouble} {_consequence(found, call.options.has_pixel_pass)}")
    if (returned := found.returned) is None:
        return result
    if not call.options.has_pixel_pass:
        if adapter and adapter.codec:  # the last rows are those of the real pictures
            record.add_observed(measure_images(returned.unsigned(), target, check=False))
        return result

    if found.keeps_unknown_part and not call.trouble:
        warn(
            f"{name}: It replaces a part of its sample between the steps, but there is no telling "
            "from its mask what it keeps. So all of the picture is corrected, also what should "
            "have stayed as it is."
        )
    wraps = adapter.wraps if adapter else (False, False)
    corrected = pixel_pass(returned.unsigned(), target, call.log, found.free, wraps)
    if found.free is not None:
        _warn_if_kept_outside(corrected, target, found.free, len(returned.frames))
    if returned.is_signed:
        corrected = _signed(corrected, target, returned)
    if not call.trouble:
        _warn_if_left_far(record)
    return find_output(result)[1](returned.restore(corrected))


def _consequence(found: Check, has_pixel_pass: bool) -> str:
    """What the call's trouble means for its result."""
    if not found.has_pixels:
        return "The result is not constrained as it should be."
    if found.is_out_of_range:
        return "They are left as they are, and may be outside the band."
    if found.returned is None:
        return "What it returns is left as it is. Use enforce on the final images."
    if not has_pixel_pass:
        return "The log does not describe this run."
    return (
        "So the returned picture was not steered as it should be, and only the last correction of "
        "its pixels puts it in the band, which may show."
    )


def _warn_if_kept_outside(corrected: object, target: Targets, free: Tensor, count: int) -> None:
    kept = (free.flatten(1).amax(1) == 0).cpu().expand(count).nonzero().flatten().tolist()
    if kept and (outside := sorted(_outside(corrected, target).intersection(kept))):
        warn(
            f"The pipeline keeps {name_images(outside)} to its input, as a pinned frame or by "
            "a mask. That is left as it is, outside the band. Take the target from that "
            "input, or give a ClipTarget that starts from it."
        )


def _signed(corrected: Tensor, target: Targets, returned: ReturnedImages) -> object:
    """Back in [-1, 1], and in the type of the pictures that were `returned`."""
    stored = returned.signed(corrected)
    if lost := sorted(_outside(stored.unsigned(), target) - _outside(corrected, target)):
        warn(
            f"Rounding to the pipeline's own output type left {name_images(lost)} just outside "
            'the band. Ask for output_type="np".'
        )
    return stored.pictures


def _warn_if_left_far(record: Record) -> None:
    """If the pass has not warned of itself. Of several tries, it does that only for those kept."""
    done, entries = record.pixel_pass, record.entries
    if done and entries and not done.values.is_meta and (is_trial() or not done.forced):
        warn_if_left_far(done.values, record.distances(), lambda: entries[0]["V_delta_before"])


def _outside(pictures: object, target: Targets) -> set[int]:
    in_band = measure_images(pictures, target, check=False).in_band
    return set((~in_band).nonzero().flatten().tolist())
