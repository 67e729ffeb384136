"""Every stock pipeline that can be put together from generic parts, run under `constrain`.

python -m benchmarks.pipelines [part of a name ...]
"""

import contextlib
import inspect
import itertools
import logging
import sys
import typing
import warnings
from collections import defaultdict
from unittest import mock

import diffusers as d
import torch

from diffusers_vdelta import BlockTarget, VDeltaWarning, constrain
from diffusers_vdelta import _constrain as context

from .pipelines_calls import arguments_for, special
from .pipelines_parts import NARROW, Encoder, autoencoder, defaults, denoiser

NO_PICTURES = ("Audio", "Music", "Dance", "Ace", "Prior", "ShapE", "LLaDA", "Gemma", "RFD4", "Onnx")
# These would build a full-size model, or draw at a fixed size that takes minutes on a CPU.
TOO_LARGE = ("XS", "QwenImageEdit", "QwenImageLayered", "JoyImage", "SanaVideo", "SanaImageTo")
TOO_LARGE += ("AnyFlowFAR", "Kandinsky5I2I", "LatentUpsample")
WANTED = ("vae", "transformer", "safety_checker", "scheduler")
TARGET = BlockTarget.from_masses([[1.02, 1], [1, 0.98]], delta=0.004)


def _classes(hint):
    """The classes that a type hint allows."""
    if isinstance(hint, str):
        return [c for word in hint.split(" | ") if (c := getattr(d, word, None))]
    if isinstance(hint, type) and hasattr(hint, "__members__"):
        return [d.DDIMScheduler]  # "any of the Karras schedulers"
    return [c for c in typing.get_args(hint) or [hint] if isinstance(c, type)]


def _part(name, hint, way, config):
    classes = [c for c in _classes(hint) if c is not type(None)] or [object]
    cls = next((c for c in (d.UNetMotionModel, d.AutoencoderKLWan) if c in classes), classes[0])
    channels, axis, factor = way
    if cls.__name__ in NARROW:
        return autoencoder(cls, channels if cls is d.AutoencoderKL else None)
    if issubclass(cls, d.SchedulerMixin):
        cls = d.DDIMScheduler if cls is d.SchedulerMixin else cls
        plain = {"clip_sample": False, "stages": 1, "stage_range": [0, 1]}
        return cls(**{name: value for name, value in plain.items() if name in defaults(cls)})
    if cls.__name__ == "CosmosSafetyChecker":
        return Encoder()
    if "safety" in name or "watermark" in name:
        return None
    if name == "guider":
        return d.ClassifierFreeGuidance(guidance_scale=1.0)
    if issubclass(cls, d.ModelMixin) or name in ("unet", "transformer"):
        cls = cls if issubclass(cls, d.ModelMixin) else d.UNet2DModel
        sizes = {"sample_size": defaults(cls).get("sample_size") or 8, "addition_time_embed_dim": 1}
        fits = channels == 3 or defaults(cls).get("in_channels", 0) is None
        config = sizes | ({"in_channels": channels} if fits else {}) | config
        return denoiser(cls, axis, factor * channels, config)
    return Encoder()


def assemble(cls):
    """The first pipeline, with its arguments, that runs as it is; or None."""
    hints = {k: p for k, p in inspect.signature(cls.__init__).parameters.items() if k != "self"}
    needed = [k for k, p in hints.items() if p.default is p.empty or k in WANTED]
    vaes = [c for k in needed for c in _classes(hints[k].annotation) if c.__name__ in NARROW]
    own = [autoencoder(c).config for c in vaes if c is not d.AutoencoderKL]
    counts = [c.get("z_dim") or c.latent_channels for c in own]
    counts += [4, 16] if d.AutoencoderKL in vaes else [] if vaes else [3]
    inputs = [k for k in ("image", "video") if k in inspect.signature(cls.__call__).parameters]
    shapes = [(None, 1), (1, 1), (1, 2), (2, 1), (-1, 4), (-1, 1)]
    for given, channels, shape in itertools.product([*inputs, None], counts, shapes):
        with contextlib.suppress(Exception):
            way, config = (channels, *shape), special(cls, 1)
            pipe = cls(**{k: _part(k, hints[k].annotation, way, config) for k in needed})
            pipe.check_inputs = lambda *args, **kwargs: None  # it would refuse the stand-ins
            pipe.set_progress_bar_config(disable=True)
            if hasattr(getattr(pipe, "vae", None), "kernel"):  # Allegro's
                pipe.vae.enable_tiling()
            arguments = arguments_for(cls, given)
            if torch.as_tensor(pipe(**arguments)[0]).isfinite().all():
                return pipe, arguments
    return None


def verdict(pipe, arguments):
    attempts = mock.Mock(side_effect=context.PipelineCall)
    with (
        warnings.catch_warnings(record=True) as seen,
        mock.patch.object(context, "PipelineCall", attempts),
    ):
        warnings.simplefilter("always", VDeltaWarning)
        try:
            with constrain(pipe, TARGET):
                pipe(**arguments)
        except Exception as error:
            return "fails", f"{type(error).__name__}: {error}"
    # With random weights the band itself may be hard to reach. Only the reading is judged here.
    said = [str(w.message) for w in seen if str(w.message).startswith(type(pipe).__name__)]
    if said:
        return "warns", said[0]
    return ("right at once" if attempts.call_count == 1 else "right after learning"), ""


def main(words):
    logging.disable()
    warnings.simplefilter("ignore")
    found = defaultdict(list)
    for name in dir(d):
        if "Pipeline" not in name or name.startswith(("Auto", "Flax", "Diffusion")):
            continue
        if any(
            w in name for w in (*NO_PICTURES, *TOO_LARGE, "Modular", "Output", "Config", "Blocks")
        ):
            continue
        if words and not any(word in name for word in words):
            continue
        built = assemble(getattr(d, name))
        kind, detail = verdict(*built) if built else ("not assembled", "")
        found[kind].append(name)
        if detail:
            print(f"{name} {kind}: {detail:.300}", flush=True)
    for kind, names in found.items():
        print(f"\n{len(names)} {kind}:", *(name.replace("Pipeline", "") for name in names))


if __name__ == "__main__":
    main(sys.argv[1:])
