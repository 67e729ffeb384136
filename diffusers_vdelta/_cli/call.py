"""Call a pipeline with the flags of `vdelta generate`, and report those that it ignores."""

import inspect
from argparse import Namespace
from difflib import get_close_matches
from pathlib import Path
from textwrap import shorten
from typing import Any

import torch
from diffusers import DiffusionPipeline
from PIL import Image

from .._files.images import read
from .._warnings import warn
from .models import SCHEDULER

Result = Image.Image | list[Image.Image]  # an image, or the frames of a video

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


def _flag(name: str) -> str:
    return f"--{_FLAGS[name].replace('_', '-')}" if name in _FLAGS else f"--set {name}=..."


def _picture(path: Path, is_mask: bool) -> Image.Image:
    """Upright and in sRGB. Where a mask is transparent, nothing was painted."""
    x = read(path, background="black" if is_mask else None).x[0]
    if is_mask and x.mean(0).max() < 0.5:
        raise ValueError(f"{path} marks nothing. Paint the part that may change in white.")
    levels = x.mul(255).round_().byte().permute(1, 2, 0).squeeze(-1).numpy()
    return Image.fromarray(levels).convert("L" if is_mask else "RGB")


def given_arguments(args: Namespace) -> dict[str, Any]:
    """The pipeline's keyword arguments that the flags give. Picture files are read."""
    if args.mask and not args.image:
        raise ValueError("--mask marks the part of an --image to repaint. Pass --image too.")
    given = {name: vars(args)[flag] for name, flag in _FLAGS.items()}
    given = {name: value for name, value in given.items() if value is not None}
    for name, value in args.set:
        if name in _FLAGS or name in _RESERVED:
            raise ValueError(f"--set cannot give {name}. Use {_RESERVED.get(name) or _flag(name)}.")
        if not name.startswith(SCHEDULER):
            is_file = isinstance(value, str) and name.endswith(("image", "mask"))
            given[name] = Path(value) if is_file else value
    return {
        name: _picture(value, "mask" in name) if isinstance(value, Path) else value
        for name, value in given.items()
    }


class PipelineCaller:
    """A pipeline and the user's arguments, checked against its signature."""

    def __init__(self, pipe: DiffusionPipeline, given: dict[str, Any]):
        self._pipe, self._name, self._given = pipe, type(pipe).__name__, dict(given)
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
        config = getattr(getattr(self._pipe, "unet", None), "config", {})
        size, scale = config.get("sample_size"), getattr(self._pipe, "vae_scale_factor", None)
        if len(missing) == 1 and size and isinstance(scale, int) and "image" not in self._given:
            name = missing.pop()
            if self._accepted.get(name, 0) is None:
                self._given[name] = scale * (
                    size if isinstance(size, int) else size[name == "width"]
                )

    def __call__(self, generators: list[torch.Generator]) -> list[Result]:
        """A PIL image, or a list of frames, for each generator."""
        arguments, count = dict(self._given), len(generators)
        # Editing models take a list of images as so many references for every prompt.
        own_image = "strength" in self._accepted or "mask_image" in arguments
        for name in arguments:
            is_text = name.rstrip("_0123456789").endswith("prompt") and isinstance(
                arguments[name], str
            )
            if name == "class_labels" or (
                count > 1 and (is_text or (own_image and name in ("image", "mask_image")))
            ):
                arguments[name] = [arguments[name]] * count
        for name, value in (("batch_size", count), ("output_type", "pil")):
            arguments |= {name: value} if name in self._accepted else {}
        try:
            results = list(self._pipe(**arguments, generator=generators)[0])
        except Warning:
            raise
        except Exception as error:  # a pipeline may answer a bad argument with any error
            lacks = [
                _flag(n) for n in ("image", "mask_image") if n in self._accepted.keys() - arguments
            ]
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
            self._pipe, "do_classifier_free_guidance", (values.get("guidance_scale") or 0) > 1
        ):
            warn(
                f"{self._name} ignores --negative-prompt here: it needs a --guidance-scale above "
                "1, and a model that is not distilled."
            )
        config = getattr(getattr(self._pipe, "transformer", None), "config", {})
        embeds = config.get("guidance_embeds", True) or true_scale is None
        is_distilled = getattr(self._pipe, "config", {}).get("is_distilled")
        if given.get("guidance_scale", 0) > 1 and (is_distilled or not embeds):
            warn(f"This model has no guidance, so {self._name} ignores --guidance-scale.")
