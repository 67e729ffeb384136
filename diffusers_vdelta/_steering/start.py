"""Working out, at a run's first step, what is being sampled and how to hold it."""

from typing import Any

from .._pipelines.caller import find_caller
from .._pipelines.lens import find_lens
from .._schedulers.families import Arguments
from .._targets.binding import latent_channels
from .._targets.classes.target import ClassTarget
from .class_run import ClassRun
from .options import Options
from .run import BandRun, Run


def start_run(scheduler: Any, options: Options, arguments: Arguments) -> Run:
    caller = find_caller()
    lens = find_lens(
        arguments["sample"],
        caller,
        options.codec,
        channels=latent_channels(options.target),
        borrows_vae=options.borrows_vae,
        latent_size=options.latent_size,
    )
    kind = ClassRun if isinstance(options.target, ClassTarget) else BandRun
    return kind(scheduler, options, arguments, lens, caller)
