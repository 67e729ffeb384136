"""Loading the model of `vdelta generate`, and turning flags into its arguments."""

import inspect
from argparse import Namespace
from pathlib import Path
from textwrap import shorten
from typing import Any

import diffusers
import torch
from diffusers import DDIMPipeline, DDPMPipeline, DiffusionPipeline, LDMPipeline
from diffusers.utils import logging

from .._pipelines.embedded import embedded_pipeline
from .._schedulers.families import family_of


def load_pipeline(model: str | None, device: Any, dtype: str) -> Any:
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
        pipe = _load(model, getattr(torch, dtype))
    finally:
        logging.set_verbosity(verbosity)
    if dtype == "bfloat16" and isinstance(pipe, DDPMPipeline | DDIMPipeline | LDMPipeline):
        raise ValueError(f"{type(pipe).__name__} cannot return bfloat16. Use --dtype float16.")
    try:
        family_of(type(getattr(pipe, "scheduler", None)))
    except TypeError as error:
        raise ValueError(str(error)) from error
    pipe.set_progress_bar_config(leave=False, disable=None)
    return pipe.to(device)


def _load(model: str | None, dtype: torch.dtype) -> Any:
    if model is None:
        return embedded_pipeline().to(dtype)
    if not Path(model).exists() and (model.startswith((".", "~")) or Path(model).is_absolute()):
        raise ValueError(f"The model folder {model} does not exist. Check the path.")
    is_recent = tuple(map(int, diffusers.__version__.split(".")[:2])) >= (0, 43)
    keyword = "dtype" if is_recent else "torch_dtype"
    try:
        return DiffusionPipeline.from_pretrained(model, use_safetensors=True, **{keyword: dtype})
    except Exception as error:  # the Hub client, diffusers and safetensors each have their own
        raise ValueError(
            f"Cannot load the model {model}. It must be a folder, or a Hub id with the network "
            f"up, that holds a diffusers pipeline in safetensors. ({shorten(str(error), 200)})"
        ) from error


def call_arguments(pipe: Any, args: Namespace, images: int) -> dict[str, Any]:
    """The arguments that make `pipe` return so many images, the generators aside."""
    accepted, name = inspect.signature(pipe.__call__).parameters, type(pipe).__name__
    flags = {
        "prompt": ("--prompt", None if args.prompt is None else [args.prompt] * images),
        "class_labels": (
            "--class-label",
            None if args.class_label is None else [args.class_label] * images,
        ),
        "height": ("--height", args.height),
        "width": ("--width", args.width),
        "num_inference_steps": ("--steps", args.steps or (None if args.model else 25)),
    }
    if {"image", "num_frames"} & accepted.keys():
        raise ValueError(f"{name} takes an image or makes videos. Use `constrain` from Python.")
    arguments: dict[str, Any] = {"batch_size": images} if "batch_size" in accepted else {}
    for key, (flag, value) in flags.items():
        if value is not None and key not in accepted:
            raise ValueError(f"{name} takes no {flag}. Leave it out, or choose another --model.")
        if value is None and key in accepted and key in ("prompt", "class_labels"):
            raise ValueError(f"{name} needs {flag}.")
        if value is not None:
            arguments[key] = value
    return arguments
