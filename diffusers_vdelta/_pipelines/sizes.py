"""The size of a call's latents, from its arguments. A row of tokens does not show it."""

from dataclasses import dataclass
from numbers import Integral

from torch import Tensor

from .._protocols import Autoencoder, Pipeline, Variables
from .caller import CallInfo

Grid = tuple[int, int]

_SPACE = ("scale_factor_spatial", "spatial_compression_ratio", "spatial_scale_factor")
_TIME = ("scale_factor_temporal", "temporal_compression_ratio", "temporal_scale_factor")


@dataclass
class Sizes:
    stated: list[Grid]  # heights and widths in latents, as the pipeline would work them out
    possible: list[Grid]  # the same shapes at other scales
    stride: int | None = None  # frames for each latent frame after the first
    frames: int | None = None  # the latent frames that the call asks for
    padding: int | None = None  # further latent frames that the pipeline asked noise for
    length: int | None = None  # of the whole video, which may be sampled in parts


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
