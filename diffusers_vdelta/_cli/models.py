"""Loading the model of `vdelta generate`, with its scheduler, for the task that the flags set."""

import inspect
from argparse import Namespace
from pathlib import Path
from textwrap import shorten

import diffusers
import torch
from diffusers import DDIMPipeline, DDPMPipeline, DiffusionPipeline, LDMPipeline, SchedulerMixin
from diffusers.utils import logging

from .._diffusers.embedded import embedded_pipeline

SCHEDULER = "scheduler."  # `--set scheduler.NAME=VALUE` is for the scheduler's config


def load_pipeline(args: Namespace, device: str | torch.device) -> DiffusionPipeline:
    try:
        torch.zeros(1).to(device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0][:120]
        raise ValueError(
            f"The device {device} cannot be used ({cause}). Try --device cpu."
        ) from error
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()  # a failed load is reported once, by us
    try:
        pipe = _for_task(_load(args.model, getattr(torch, args.dtype), args.variant), args)
        config = {k.removeprefix(SCHEDULER): v for k, v in args.set if k.startswith(SCHEDULER)}
        if not hasattr(getattr(pipe, "scheduler", None), "config"):
            raise ValueError(
                f"{type(pipe).__name__} has no scheduler to steer. Use another --model."
            )
        if args.scheduler or config:
            pipe.scheduler = _scheduler(pipe, args.scheduler, config)
    finally:
        logging.set_verbosity(verbosity)
    if args.dtype == "bfloat16" and isinstance(pipe, DDPMPipeline | DDIMPipeline | LDMPipeline):
        raise ValueError(f"{type(pipe).__name__} cannot return bfloat16. Use --dtype float16.")
    pipe.set_progress_bar_config(leave=False, disable=None)
    return pipe.to(device)


def _load(model: str | None, dtype: torch.dtype, variant: str | None) -> DiffusionPipeline:
    if model is None:
        if variant:
            raise ValueError(
                "The embedded model has no --variant. Leave it out, or name a --model."
            )
        return embedded_pipeline().to(dtype)
    if not Path(model).exists() and (model.startswith((".", "~")) or Path(model).is_absolute()):
        raise ValueError(f"The model folder {model} does not exist. Check the path.")
    is_recent = tuple(map(int, diffusers.__version__.split(".")[:2])) >= (0, 43)
    options = {"dtype" if is_recent else "torch_dtype": dtype, "variant": variant}
    try:
        return DiffusionPipeline.from_pretrained(model, use_safetensors=True, **options)
    except Exception as error:  # the Hub client, diffusers and safetensors each have their own
        raise ValueError(
            f"Cannot load the model {model}. It must be a folder, or a Hub id with the network "
            f"up, that holds a diffusers pipeline in safetensors"
            f"{f' of the --variant {variant}' if variant else ''}. ({shorten(str(error), 200)})"
        ) from error


def _for_task(pipe: DiffusionPipeline, args: Namespace) -> DiffusionPipeline:
    """A checkpoint names its text-to-image class; --image and --mask call for a sibling."""
    needed = "mask_image" if args.mask else "image"
    if not args.image or needed in inspect.signature(pipe.__call__).parameters:
        return pipe
    try:
        task = "AutoPipelineForInpainting" if args.mask else "AutoPipelineForImage2Image"
        return getattr(diffusers, task).from_pipe(pipe)
    except (ValueError, RuntimeError):  # there is none, so the flag will be refused by name
        return pipe


def _short(name: str) -> str:
    return name.lower().replace("-", "").replace("_", "").removesuffix("scheduler")


def _scheduler(
    pipe: DiffusionPipeline, name: str | None, config: dict[str, object]
) -> SchedulerMixin:
    cls = type(pipe.scheduler)
    if name:
        names = {cls.__name__, *(other.__name__ for other in pipe.scheduler.compatibles)}
        if cls.__name__.startswith("FlowMatch") or pipe.scheduler.config.get("use_flow_sigmas"):
            flow = {other for other in dir(diffusers) if other.startswith("FlowMatch")}
            names = flow if cls.__name__ in flow else flow | set(filter(_can_flow, names))
        else:
            names |= {"LCMScheduler", "TCDScheduler"} if "DDIMScheduler" in names else set()
        spelled = (_short(name), f"{_short(name)}discrete", f"{_short(name)}multistep")
        if not (found := [other for other in names if _short(other) in spelled]):
            raise ValueError(
                f"--scheduler {name} is none of those that can replace {cls.__name__}: "
                f"{', '.join(sorted(other.removesuffix('Scheduler') for other in names))}."
            )
        cls = getattr(diffusers, min(found))
    if name and cls.__name__.startswith("FlowMatch") and "flow_shift" in pipe.scheduler.config:
        config = {"shift": pipe.scheduler.config.flow_shift} | config
    if unknown := config.keys() - inspect.signature(cls.__init__).parameters.keys():
        raise ValueError(f"{cls.__name__} has no setting {min(unknown)}. Check --set.")
    try:
        scheduler = cls.from_config(pipe.scheduler.config, **config)
    except (NotImplementedError, TypeError, ImportError) as error:
        raise ValueError(f"Cannot make {cls.__name__}: {error}") from error
    if getattr(scheduler, "init_noise_sigma", 1) != 1 and isinstance(
        pipe, DDPMPipeline | DDIMPipeline
    ):
        raise ValueError(
            f"{type(pipe).__name__} does not scale its noise as {cls.__name__} needs. Try "
            "--scheduler DDIM."
        )
    return scheduler


def _can_flow(name: str) -> bool:
    return "use_flow_sigmas" in inspect.signature(getattr(diffusers, name).__init__).parameters
