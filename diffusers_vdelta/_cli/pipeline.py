"""The pipeline of `vdelta generate`: load it for the task that the flags set, and call it.

A flag that the pipeline does not take is an error, and one that it ignores gets a warning.
"""

import inspect
from argparse import Namespace
from difflib import get_close_matches
from pathlib import Path
from textwrap import shorten
from typing import Any

import diffusers
import torch
from diffusers import DDIMPipeline, DDPMPipeline, DiffusionPipeline, LDMPipeline, SchedulerMixin
from diffusers.utils import logging
from PIL import Image

from .._diffusers.embedded import embedded_pipeline
from .._files.images import read
from .._warnings import warn

Result = Image.Image | list[Image.Image]  # an image, or the frames of a video

_SCHEDULER = "scheduler."  # `--set scheduler.NAME=VALUE` is for the scheduler's config
_FLAGS = {  # a pipeline's argument, and the flag that gives it
    "prompt": "prompt",
    "negative_prompt": "negative_prompt",
    "class_labels": "class_label",
    "guidance_scale": "guidance_scale",
    "height": "height",
    "width": "width",
    "num_inference_steps": "steps",
    "image": "image",
    "mask_image": "mask",
}
_RESERVED = {
    "generator": "--seed",
    "batch_size": "--batch-size",
    "num_images_per_prompt": "--count",
    "num_videos_per_prompt": "--count",
    "output_type": "`constrain` from Python",
    "return_dict": "`constrain` from Python",
}

# Loading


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
        config = {k.removeprefix(_SCHEDULER): v for k, v in args.set if k.startswith(_SCHEDULER)}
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


def _scheduler(
    pipe: DiffusionPipeline, name: str | None, config: dict[str, object]
) -> SchedulerMixin:
    cls = _scheduler_class(pipe.scheduler, name) if name else type(pipe.scheduler)
    if name and cls.__name__.startswith("FlowMatch") and "flow_shift" in pipe.scheduler.config:
        config = {"shift": pipe.scheduler.config.flow_shift} | config
    if unknown := config.keys() - inspect.signature(cls.__init__).parameters.keys():
        raise ValueError(f"{cls.__name__} has no setting {min(unknown)}. Check --set.")
    try:
        scheduler = cls.from_config(pipe.scheduler.config, **config)
    except (NotImplementedError, TypeError, ImportError) as error:
        raise ValueError(f"Cannot make {cls.__name__}: {error}") from error
    never_scales = isinstance(pipe, DDPMPipeline | DDIMPipeline)
    if never_scales and getattr(scheduler, "init_noise_sigma", 1) != 1:
        raise ValueError(
            f"{type(pipe).__name__} does not scale its noise as {cls.__name__} needs. Try "
            "--scheduler DDIM."
        )
    return scheduler


def _scheduler_class(own: SchedulerMixin, name: str) -> type[SchedulerMixin]:
    """Among those that can replace `own`. Case, dashes and the usual suffixes do not matter."""
    own_name = type(own).__name__
    names = {own_name, *(other.__name__ for other in own.compatibles)}
    if own_name.startswith("FlowMatch") or own.config.get("use_flow_sigmas"):
        flow = {other for other in dir(diffusers) if other.startswith("FlowMatch")}
        names = flow if own_name in flow else flow | set(filter(_can_flow, names))
    elif "DDIMScheduler" in names:
        names |= {"LCMScheduler", "TCDScheduler"}
    spelled = (_short(name), f"{_short(name)}discrete", f"{_short(name)}multistep")
    if not (found := [other for other in names if _short(other) in spelled]):
        raise ValueError(
            f"--scheduler {name} is none of those that can replace {own_name}: "
            f"{', '.join(sorted(other.removesuffix('Scheduler') for other in names))}."
        )
    return getattr(diffusers, min(found))


def _short(name: str) -> str:
    return name.lower().replace("-", "").replace("_", "").removesuffix("scheduler")


def _can_flow(name: str) -> bool:
    return "use_flow_sigmas" in inspect.signature(getattr(diffusers, name).__init__).parameters


# Calling


def given_arguments(args: Namespace) -> dict[str, Any]:
    """The pipeline's keyword arguments that the flags give. Picture files are read."""
    if args.mask and not args.image:
        raise ValueError("--mask marks the part of an --image to repaint. Pass --image too.")
    given = {name: vars(args)[flag] for name, flag in _FLAGS.items()}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in args.set:
        if name in _FLAGS or name in _RESERVED:
            raise ValueError(f"--set cannot give {name}. Use {_RESERVED.get(name) or _flag(name)}.")
        if not name.startswith(_SCHEDULER):
            is_file = isinstance(value, str) and name.endswith(("image", "mask"))
            given[name] = Path(value) if is_file else value
    return {
        name: _picture(value, "mask" in name) if isinstance(value, Path) else value
        for name, value in given.items()
    }


class PipelineCaller:
    """A pipeline and the user's arguments, checked against its signature."""

    def __init__(self, pipe: DiffusionPipeline, given: dict[str, Any]):
        self.pipe, self._name, self._given = pipe, type(pipe).__name__, dict(given)
        self._accepted = {
            name: parameter.default
            for name, parameter in inspect.signature(pipe.__call__).parameters.items()
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        }
        self.has_picture = any(isinstance(value, Image.Image) for value in given.values())
        self._has_warned = False
        self._check_names()
        self._complete_size()

    def _check_names(self) -> None:
        for name in self._given.keys() - self._accepted.keys():
            if name in _FLAGS:
                raise ValueError(
                    f"{self._name} takes no {_flag(name)}. Leave it out, or choose another --model."
                )
            close = get_close_matches(name, self._accepted, 1)
            hint = f"Is it {close[0]}?" if close else f"It takes {', '.join(self._accepted)}."
            raise ValueError(f"{self._name} has no argument {name}, which --set names. {hint}")
        for name, default in self._accepted.items():
            needed = default is inspect.Parameter.empty or name in ("prompt", "class_labels")
            if needed and name not in self._given and name not in _RESERVED:
                raise ValueError(f"{self._name} needs {_flag(name)}.")

    def _complete_size(self) -> None:
        """Stable Diffusion uses its default for both sides unless it is given both."""
        missing = {"height", "width"} - self._given.keys()
        config = getattr(getattr(self.pipe, "unet", None), "config", {})
        size, scale = config.get("sample_size"), getattr(self.pipe, "vae_scale_factor", None)
        if len(missing) == 1 and size and isinstance(scale, int) and "image" not in self._given:
            name = missing.pop()
            if self._accepted.get(name, 0) is None:
                side = size if isinstance(size, int) else size[name == "width"]
                self._given[name] = scale * side

    def __call__(self, generators: list[torch.Generator]) -> list[Result]:
        """A PIL image, or a list of frames, for each generator."""
        count = len(generators)
        arguments = self._arguments(count)
        try:
            results = list(self.pipe(**arguments, generator=generators)[0])
        except Warning:
            raise
        except Exception as error:  # a pipeline may answer a bad argument with any error
            left_out = self._accepted.keys() - arguments
            lacks = [_flag(name) for name in ("image", "mask_image") if name in left_out]
            hint = f" It may need {' and '.join(lacks)}." if lacks else ""
            cause = shorten(str(error), 600) or type(error).__name__
            raise ValueError(f"{self._name} stopped: {cause}{hint}") from error
        if len(results) != count:
            raise ValueError(
                f"{self._name} made {len(results)} results, not {count}. Try --batch-size 1."
            )
        if not self._has_warned:
            self._has_warned = True
            self._report_ignored(results[0][0] if isinstance(results[0], list) else results[0])
        return results

    def _arguments(self, count: int) -> dict[str, object]:
        """For a batch of `count` results."""
        arguments = dict(self._given)
        # Editing models take a list of images as so many references for every prompt.
        own_image = "strength" in self._accepted or "mask_image" in arguments
        for name, value in self._given.items():
            is_text = isinstance(value, str) and name.rstrip("_0123456789").endswith("prompt")
            is_image = own_image and name in ("image", "mask_image")
            if name == "class_labels" or (count > 1 and (is_text or is_image)):
                arguments[name] = [value] * count
        ours = {"batch_size": count, "output_type": "pil"}
        return arguments | {name: ours[name] for name in ours if name in self._accepted}

    def _report_ignored(self, image: Image.Image) -> None:
        given, values = self._given, self._accepted | self._given
        for name in ("height", "width"):
            if given.get(name, size := getattr(image, name)) != size:
                warn(f"{self._name} made a {name} of {size}, not {given[name]}, to suit its model.")
        true_scale = values.get("true_cfg_scale")
        if "negative_prompt" in given and true_scale is not None:
            if true_scale <= 1:
                warn(
                    f"{self._name} ignores --negative-prompt without --set true_cfg_scale=2 or so."
                )
        elif "negative_prompt" in given and not getattr(
            self.pipe, "do_classifier_free_guidance", (values.get("guidance_scale") or 0) > 1
        ):
            warn(
                f"{self._name} ignores --negative-prompt here: it needs a --guidance-scale above "
                "1, and a model that is not distilled."
            )
        config = getattr(getattr(self.pipe, "transformer", None), "config", {})
        embeds = config.get("guidance_embeds", True) or true_scale is None
        is_distilled = getattr(self.pipe, "config", {}).get("is_distilled")
        if given.get("guidance_scale", 0) > 1 and (is_distilled or not embeds):
            warn(f"This model has no guidance, so {self._name} ignores --guidance-scale.")


def _flag(name: str) -> str:
    return f"--{_FLAGS[name].replace('_', '-')}" if name in _FLAGS else f"--set {name}=..."


def _picture(path: Path, is_mask: bool) -> Image.Image:
    """Upright and in sRGB. Where a mask is transparent, nothing was painted."""
    x = read(path, background="black" if is_mask else None).x[0]
    if is_mask and x.mean(0).max() < 0.5:
        raise ValueError(f"{path} marks nothing. Paint the part that may change in white.")
    levels = x.mul(255).round_().byte().permute(1, 2, 0).squeeze(-1).numpy()
    return Image.fromarray(levels).convert("L" if is_mask else "RGB")
