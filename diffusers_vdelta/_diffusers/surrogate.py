"""Linear stand-ins for a VAE's decoder and encoder, fitted once from the VAE itself.

They work on thumbnails, which have at most 2×2 pixels for each latent.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import conv2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

from .._device import area_pool
from .vae import Codec

_BATCH, _SIDE = 8, 8  # calibration pictures at a time, and their side in latents
_REACH = 4  # of the kernels: modern VAEs spread a colour over latents this far apart
_PLAIN = 0.03  # a picture whose brightness has less variance than this says little about itself

_FITTED: WeakKeyDictionary[torch.nn.Module, tuple[Hashable, "Surrogate"]] = WeakKeyDictionary()


@dataclass
class Surrogate:
    parts: int  # pixels of a thumbnail along a latent's side
    factor: int  # pixels of the image along it
    decoder: Tensor  # a convolution from latents
    bias: Tensor
    overall: Tensor  # from their mean over the picture, which normalisation layers see
    colours: Tensor  # (C, K): the likeliest change of a latent that raises each channel by 1
    wraps: tuple[bool, bool] = (False, False)  # rows and columns, for a seamless texture

    def decode(self, z: Tensor) -> Tensor:
        rows, columns = (
            _REACH * (w and n >= _REACH) for w, n in zip(self.wraps, z.shape[2:], strict=True)
        )
        padded = pad(z, (columns, columns, rows, rows), mode="circular") if rows or columns else z
        x = conv2d(padded, self.decoder, padding=(_REACH - rows, _REACH - columns))
        x += conv2d(z.mean((2, 3), keepdim=True), self.overall, self.bias)
        return pixel_shuffle(x, self.parts).float()

    def encode_change(self, z: Tensor, x: Tensor, change: Tensor, level: Tensor | float) -> Tensor:
        """The likeliest change of `z` that changes its picture `x` by about `change`.

        The bright and the dark parts of a picture differ in more than their light, as sky and
        ground do. So a part that gets brighter also becomes more like this picture's bright ones.
        That is scaled by the `level` of the noise, since the model must still draw it properly.
        """
        size = z.shape[2], z.shape[3]
        both = area_pool(torch.cat([x - x.mean((2, 3), keepdim=True), change]), size)
        explained, shift = conv2d(both, self.colours[..., None, None]).float().chunk(2)
        light, more = both.mean(1, keepdim=True).chunk(2)
        covariance = (z - explained).mul_(light).mean((2, 3), keepdim=True)
        variance = light.square().mean((2, 3), keepdim=True).add_(_PLAIN)
        return shift.addcmul_(covariance.div_(variance).mul_(level), more)


def surrogate_of(codec: Codec, device: torch.device, wraps: tuple[bool, bool]) -> Surrogate:
    """Fitted on first use, and again if the VAE's weights, scaling or dtype have changed."""
    key, known = codec.key, _FITTED.get(codec.vae)
    with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
        fitted = known[1] if known and known[0] == key else _fit(codec)
        moved = {k: v.to(device) if isinstance(v, Tensor) else v for k, v in vars(fitted).items()}
    surrogate = replace(fitted, **moved | {"wraps": wraps})  # type: ignore[arg-type]
    # It stays on the device, so that the next run uploads nothing.
    _FITTED[codec.vae] = key, fitted if device.type == "meta" else surrogate
    return surrogate


def _fit(codec: Codec) -> Surrogate:
    """By least squares on synthetic pictures, which are the same every time."""
    side = max(_SIDE, codec.least_side)
    _, channels, pixels, _ = codec.decode(torch.zeros(1, codec.channels, side, side)).shape
    parts = 1 if pixels // side % 2 else 2
    count, generator = 24 if codec.channels <= 8 else 64, torch.Generator().manual_seed(0)
    x = _paint(partial(_smooth_noise, generator, count, pixels), channels, pixels)
    z = torch.cat([codec.encode(one) for one in x.split(_BATCH)])
    # A model's latents stray from the encoder's, so the decoder is measured in all directions.
    noise = torch.randn(z.shape, generator=generator)
    smooth = _smooth_noise(generator, count, z.shape[2], z.shape[1], 2)
    stray = z + z.std() * (0.33 * noise + 0.28 * smooth)

    size = parts * z.shape[2], parts * z.shape[3]
    decoded = torch.cat([area_pool(codec.decode(one), size) for one in stray.split(_BATCH)])
    if not decoded.isfinite().all():
        raise ValueError("The VAE returns NaN. Run it in float32, or set its force_upcast.")
    # The ridge holds small inputs back most. There are few pictures to learn `overall` from.
    few, one = 0.4, 3 * stray.std()
    means = torch.cat([few * stray.mean((2, 3), keepdim=True), one.expand(len(stray), 1, 1, 1)], 1)
    means = means.expand(-1, -1, *z.shape[2:])
    decoder, rest = _regress(stray, means, pixel_unshuffle(decoded, parts), 2e-2)
    overall, bias = few * rest[:, :-1], one * rest[:, -1, 0, 0]
    linear = Surrogate(parts, pixels // side, decoder, bias, overall, torch.empty(0))
    # The likeliest latents for a colour are their regression on it, over broad parts of pictures.
    x, z = (area_pool(one - one.mean((0, 2, 3), True), (2, 2)) for one in (linear.decode(z), z))
    return replace(linear, colours=_ridge(x, z, 2e-3))


def _smooth_noise(
    generator: torch.Generator, count: int, side: int, channels: int, cells: int
) -> Tensor:
    """Squares of about unit variance, with so many `cells` along a `side`."""
    noise = torch.randn(count, channels, cells, cells, generator=generator)
    return interpolate(noise, side, mode="bicubic")


def _paint(field: Callable[[int, int], Tensor], channels: int, side: int) -> Tensor:
    """Shaded, grainy shapes laid over each other, with true blacks and whites among them.
    `field(channels, cells)` gives smooth noise."""
    x = base = 0.45 + 0.15 * field(1, 1) + 0.06 * field(channels, 1)
    for cells, threshold in ((1, -9.0), (3, 0.0), (4, 0.6), (6, 0.8), (12, 1.3)):
        grain = sum(
            field(1, max(side // size, 1)) * field(1, 1).abs() * strength
            for size, strength in ((12, 0.12), (5, 0.08), (2, 0.06))
        )
        paint = base + 0.25 * field(1, 1) + 0.13 * field(channels, 1) + 0.06 * field(1, 5)
        paint = paint * (1 + grain * (field(1, 1) > -0.5))
        x = torch.where(field(1, cells) > threshold, paint, x)
    return x.clamp(0, 1)


def _kernels() -> Tensor:
    """(10, k, k): each of the 3×3 nearest latents, and a Gaussian over the wider ones."""
    r = torch.arange(-_REACH, _REACH + 1.0)
    near = [(r[:, None] == i) * (r == j) * 1.0 for i in (-1, 0, 1) for j in (-1, 0, 1)]
    wide = (-(r[:, None] ** 2 + r**2) / (2 * 1.5**2)).exp()
    return torch.stack([*near, 2 * wide / wide.sum()])


def _ridge(inputs: Tensor, outputs: Tensor, ridge: float) -> Tensor:
    """The matrix that best takes the channels of `inputs` to those of `outputs`."""
    a, b = (one.movedim(1, -1).flatten(0, 2).double() for one in (inputs, outputs))
    gram = a.T @ a
    gram += (ridge * gram.diagonal().mean() + 1e-12) * torch.eye(len(gram))
    return torch.linalg.solve(gram, a.T @ b).T.float()


def _regress(spread: Tensor, local: Tensor, outputs: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """A wide convolution of `spread` and a 1×1 one of `local`, whose sum best gives `outputs`."""
    kernels = _kernels()
    filtered = conv2d(spread.flatten(0, 1)[:, None], kernels[:, None], padding=_REACH)
    inputs = torch.cat([filtered.reshape(len(spread), -1, *spread.shape[2:]), local], 1)
    weight = _ridge(inputs, outputs, ridge)
    wide, narrow = weight.split([inputs.shape[1] - local.shape[1], local.shape[1]], 1)
    wide = torch.einsum("oik,khw->oihw", wide.unflatten(1, (-1, len(kernels))), kernels)
    return wide.contiguous(), narrow[..., None, None].contiguous()
