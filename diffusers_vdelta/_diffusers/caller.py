"""The pipeline that is calling a scheduler, and what is known of the call.

diffusers tells a scheduler nothing of the image's size, the VAE or the prompts. `constrain` knows
the pipeline and watches its call. A scheduler from `wrap` alone has only the call stack to read.
In a loop of the user's own there is no pipeline, and `wrap`'s options say what is needed.
"""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from types import FrameType
from weakref import WeakKeyDictionary

from torch import Tensor

from .parts import (
    Autoencoder,
    Conventions,
    Pipeline,
    Variables,
    conventions_of,
    is_modular,
    is_pipeline,
)

Grid = tuple[int, int]  # height, width
Box = tuple[int, int, int, int]  # left, top, right, bottom

# What pipelines and VAEs call the number of pixels, and of frames, for each latent.
_SPACE = ("scale_factor_spatial", "spatial_compression_ratio", "spatial_scale_factor")
_TIME = ("scale_factor_temporal", "temporal_compression_ratio", "temporal_scale_factor")

# For a pipeline that was seen to decode in several calls, the most images or clips in one.
_CHUNKS: WeakKeyDictionary[Pipeline, int] = WeakKeyDictionary()


@dataclass
class CallInfo:
    pipe: Pipeline | None = None
    # The arguments of its `__call__`, a modular pipeline's state, or else its locals.
    variables: Variables = field(default_factory=dict)
    prepared: Variables = field(default_factory=dict)  # the arguments of `prepare_latents`
    denoised: Variables = field(default_factory=dict)  # and those of the denoiser
    # The first pictures that its processors got, as "preprocessed" and "mask_image".
    preprocessed: dict[str, object] = field(default_factory=dict)
    crop: Box | None = None  # the box of `padding_mask_crop`
    fingerprints: dict[int, int] = field(default_factory=dict)  # of VAEs' weights, by their `id`
    is_watched: bool = False  # False if all of this was read from the call stack

    def __deepcopy__(self, memo: object) -> "CallInfo":
        return self  # pipelines copy their scheduler, and must not be copied with it

    def is_a(self, *words: str) -> bool:
        """Whether the name of the pipeline's class, or of a parent, has one of `words` in it."""
        return any(word in cls.__name__ for cls in type(self.pipe).__mro__ for word in words)

    @property
    def conventions(self) -> Conventions:
        return conventions_of(self.pipe)

    def token_timesteps(self) -> Tensor | None:
        """The timestep of each token, if the denoiser got several: a given token's is lower."""
        t = self.denoised.get("timestep")
        if not isinstance(t, Tensor) or t.ndim < 2 or t.is_meta or t[0].numel() < 2:
            return None
        return t[0].detach().flatten().float().cpu()


def find_caller() -> CallInfo:
    """The innermost pipeline on the call stack."""
    pipe = None
    variables: Variables = {}
    for frame in call_stack():
        found = pipeline_of(frame)
        if found is not None and (pipe is None or found is pipe):
            pipe, variables = found, {**frame.f_locals, **variables}
    if is_modular(pipe):
        variables = dict(getattr(variables.get("state"), "values", {}))
    denoised = {
        "timestep": variables.get("timestep"),
        "hidden_states": variables.get("latent_model_input"),
    }
    return CallInfo(pipe, variables, denoised=denoised)


def call_stack() -> Iterator[FrameType]:
    """The frames of this thread, the innermost first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        yield frame


def pipeline_of(frame: FrameType) -> Pipeline | None:
    """The pipeline whose method runs in `frame`, or None."""
    if frame.f_code.co_varnames[:1] != ("self",):
        return None
    owner = frame.f_locals.get("self")
    return owner if is_pipeline(owner) else None


def named_arguments(
    function: Callable[..., object],
    args: Sequence[object],
    kwargs: Variables,
    defaults: bool = True,
) -> Variables:
    """The arguments of a call by name. If they do not fit, the call itself will say so."""
    try:
        call = inspect.signature(function).bind_partial(*args, **kwargs)
    except (TypeError, ValueError):
        return dict(kwargs)
    if defaults:
        call.apply_defaults()
    return {**call.arguments, **kwargs}


def decode_chunk(caller: CallInfo) -> int | None:
    """How many images the pipeline decodes at once, by an argument such as `decode_chunk_size`."""
    for name, value in caller.variables.items():
        if re.search("(decod|vae).*(chunk|batch)", name) and type(value) is int and value > 0:
            return value
    return None if caller.pipe is None else _CHUNKS.get(caller.pipe)


def learn_chunk(caller: CallInfo, batches: list[int]) -> None:
    """`batches` are the sizes of the decodes at the end of a call."""
    if len(batches) > 1 and caller.pipe is not None and not decode_chunk(caller):
        _CHUNKS[caller.pipe] = max(batches)


# Sizes


@dataclass
class Sizes:
    """The size of a call's latents, from its arguments. A row of tokens does not show it."""

    stated: list[Grid]  # heights and widths in latents, as the pipeline would work them out
    possible: list[Grid]  # the same shapes at other scales
    stride: int | None = None  # frames for each latent frame after the first
    frames: int | None = None  # the latent frames that the call asks for
    padding: int | None = None  # further latent frames that the pipeline asked noise for
    length: int | None = None  # of the whole video, which may be sampled in parts


def find_sizes(
    caller: CallInfo, vae: Autoencoder | None, is_video: bool, latent_size: Grid | None = None
) -> Sizes:
    factor = _ratio(caller.pipe, vae, (*_SPACE, "scale_factor")) or 1
    stated: list[Grid] = [(latent_size[0], latent_size[1])] if latent_size else []
    possible: list[Grid] = []
    given = caller.variables.get("latents")
    if caller.is_watched and isinstance(given, Tensor) and given.ndim > 3:
        possible.append((given.shape[-2], given.shape[-1]))
    stated += [grid for prefix, grid in _pairs(caller.denoised) if not prefix]
    for prefix, (height, width) in _pairs(caller.prepared) + _pairs(caller.variables):
        k = 1 if prefix.startswith("latent") else factor
        stated.append((height // k, width // k))
        possible += [(height >> n, width >> n) for n in range(7)]
    sizes = Sizes(stated, possible, _ratio(caller.pipe, vae, _TIME) if is_video else 1)
    asked, prepared = _frames(caller.variables), _frames(caller.prepared)
    if sizes.stride and (count := asked or prepared):
        sizes.frames = (count - 1) // sizes.stride + 1
        if asked and prepared:  # a pipeline may also round the number, by less than a stride
            sizes.padding = max(int((prepared - asked) / sizes.stride + 0.5), 0)
    videos = [v for k, v in caller.variables.items() if "video" in k and isinstance(v, list)]
    sizes.length = asked or max(map(len, videos), default=None)
    sizes.frames = _frames(caller.denoised) or sizes.frames
    return sizes


def _whole(value: object) -> int | None:
    return int(value) if isinstance(value, Integral) and int(value) > 0 else None


def _ratio(pipe: Pipeline | None, vae: Autoencoder | None, names: tuple[str, ...]) -> int | None:
    config = getattr(vae, "config", {})
    values = [getattr(pipe, f"vae_{name}", None) for name in names]
    values += [config.get(name) or getattr(vae, "__dict__", {}).get(name) for name in names]
    return next(filter(None, map(_whole, values)), None)


def _frames(source: Variables) -> int | None:
    return _whole(source.get("num_frames")) or _whole(source.get("video_length"))


def _pairs(source: Variables) -> list[tuple[str, Grid]]:
    """Every `height` with its `width`, and the prefix of their names; the plain ones first."""
    prefixes = sorted((k.removesuffix("height") for k in source if k.endswith("height")), key=len)
    found = ((p, _whole(source[f"{p}height"]), _whole(source.get(f"{p}width"))) for p in prefixes)
    return [(prefix, (h, w)) for prefix, h, w in found if h and w]
