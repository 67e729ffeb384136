"""Linear stand-ins for a VAE's decoder and encoder, fitted once from the VAE itself.

They work on thumbnails, which have at most 2×2 pixels for each latent.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad, pixel_shuffle, pixel_unshuffle

from .._device import area_pool
from .calibration import Painter
from .codec import Codec

_BATCH, _SIDE = 8, 8  # calibration pictures at a time, and their side in latents
_REACH = 4  # of the kernels: modern VAEs spread a colour over latents this far apart
_UNFAITHFUL = 0.3  # the error of a change of light, from which a VAE does not give it back
_DARK = 0.06  # keeps the relative change of a black pixel finite


def _relative(x: Tensor, change: Tensor, parts: int) -> Tensor:
    """How much brighter each latent's pixels get, from -1 to 1: (N, 1, h, w)."""
    cells = (len(x), -1, x.shape[2] // parts, parts, x.shape[3] // parts, parts)
    level, step = (one.reshape(cells).mean((1, 3, 5)).unsqueeze(1) for one in (x, change))
    return step / step.add(level, alpha=2).add_(_DARK)


@dataclass
class Surrogate:
    parts: int  # pixels of a thumbnail along a latent's side
    factor: int  # pixels of the image along it
    decoder: Tensor  # a convolution from latents
    bias: Tensor
    overall: Tensor  # from their mean over the picture, which normalisation layers see
    encoder: Tensor  # a convolution from a change of the thumbnail
    contrast: Tensor  # from the latents times the relative change: texture scales with a gain
    wraps: tuple[bool, bool] = (False, False)  # rows and columns, for a seamless texture

    def thumbnail(self, x: Tensor, z: Tensor) -> Tensor:
        """Of the images `x` that belong to the latents `z`."""
        return area_pool(x, (self.parts * z.shape[2], self.parts * z.shape[3]))

    def _convolve(self, x: Tensor, kernel: Tensor, stride: int) -> Tensor:
        reach = stride * _REACH
        rows, columns = (
            reach * (w and n >= reach) for w, n in zip(self.wraps, x.shape[2:], strict=True)
        )
        if rows or columns:
            x = pad(x, (columns, columns, rows, rows), mode="circular")
        return conv2d(x, kernel, stride=stride, padding=(reach - rows, reach - columns))

    def decode(self, z: Tensor) -> Tensor:
        x = self._convolve(z, self.decoder, 1)
        x += conv2d(z.mean((2, 3), keepdim=True), self.overall, self.bias)
        return pixel_shuffle(x, self.parts).float()

    def encode_change(self, z: Tensor, x: Tensor, change: Tensor) -> Tensor:
        """The change of `z` that changes its thumbnail `x` by about `change`."""
        shift = self._convolve(change, self.encoder, self.parts)
        relative = _relative(x, change, self.parts)
        return shift.float().addcmul_(conv2d(z, self.contrast).float(), relative)

    def to(self, device: torch.device) -> "Surrogate":
        with torch.inference_mode(False):
            values = (v.to(device) if isinstance(v, Tensor) else v for v in vars(self).values())
            return Surrogate(*values)  # type: ignore[arg-type]


def _kernels() -> Tensor:
    """(10, k, k): each of the 3×3 nearest latents, and a Gaussian over the wider ones."""
    r = torch.arange(-_REACH, _REACH + 1.0)
    near = [(r[:, None] == i) * (r == j) * 1.0 for i in (-1, 0, 1) for j in (-1, 0, 1)]
    wide = (-(r[:, None] ** 2 + r**2) / (2 * 1.5**2)).exp()
    return torch.stack([*near, 2 * wide / wide.sum()])


def _regress(spread: Tensor, local: Tensor, outputs: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """A wide convolution of `spread` and a 1×1 one of `local`, whose sum best gives `outputs`."""
    kernels = _kernels()
    filtered = conv2d(spread.flatten(0, 1)[:, None], kernels[:, None], padding=_REACH)
    inputs = torch.cat([filtered.reshape(len(spread), -1, *spread.shape[2:]), local], 1)
    a, b = (one.movedim(1, -1).flatten(0, 2).double() for one in (inputs, outputs))
    gram = a.T @ a
    gram += (ridge * gram.diagonal().mean() + 1e-12) * torch.eye(len(gram))
    weight = torch.linalg.solve(gram, a.T @ b).T.float()
    wide, narrow = weight.split([inputs.shape[1] - local.shape[1], local.shape[1]], 1)
    wide = torch.einsum("oik,khw->oihw", wide.unflatten(1, (-1, len(kernels))), kernels)
    return wide.contiguous(), narrow[..., None, None].contiguous()


def _fit(codec: Codec) -> Surrogate:
    side = max(_SIDE, codec.least_side)
    _, channels, pixels, _ = codec.decode(torch.zeros(1, codec.channels, side, side)).shape
    parts = 1 if pixels // side % 2 else 2
    painter = Painter(24 if codec.channels <= 8 else 64, pixels)
    x = painter.pictures(channels)
    y = painter.relit(x)
    z, relit = (torch.cat([codec.encode(one) for one in both.split(_BATCH)]) for both in (x, y))
    # A model's latents stray from the encoder's, so the decoder is measured in all directions.
    noise = torch.randn(z.shape, generator=painter.generator)
    noise = z.std() * (0.33 * noise + 0.28 * painter.field(z.shape[1], 2, z.shape[2]))
    stray = z + noise

    def small(images: Tensor) -> Tensor:
        return area_pool(images, (parts * z.shape[2], parts * z.shape[3]))

    def decode(latents: Tensor) -> Tensor:
        return torch.cat([small(codec.decode(one)) for one in latents.split(_BATCH)])

    x, y, decoded = small(x), small(y), decode(stray)
    if not (decoded.isfinite().all() and relit.isfinite().all()):
        raise ValueError("The VAE returns NaN. Run it in float32, or set its force_upcast.")
    asked, given = (y - x)[:_BATCH], decode(relit[:_BATCH]) - decode(z[:_BATCH])
    if (given - asked).norm() > _UNFAITHFUL * asked.norm():
        x, y = decode(z).clamp(0, 1), decode(relit).clamp(0, 1)  # the decoder is what counts
    # The ridge holds small inputs back most. There are few pictures to learn `overall` from.
    few, one = 0.4, 3 * stray.std()
    means = torch.cat([few * stray.mean((2, 3), keepdim=True), one.expand(len(stray), 1, 1, 1)], 1)
    means = means.expand(-1, -1, *z.shape[2:])
    decoder, rest = _regress(stray, means, pixel_unshuffle(decoded, parts), 2e-2)
    overall, bias = few * rest[:, :-1], one * rest[:, -1, 0, 0]
    scaled = z * _relative(x, y - x, parts)
    unit = (y - x).std() / scaled.std().clamp_min(1e-12)
    encoder, contrast = _regress(pixel_unshuffle(y - x, parts), unit * scaled, relit - z, 2e-3)
    encoder = pixel_shuffle(encoder, parts)  # for a stride, in place of rearranged input
    return Surrogate(parts, pixels // side, decoder, bias, overall, encoder, unit * contrast)


_FITTED: WeakKeyDictionary[torch.nn.Module, tuple[Hashable, Surrogate]] = WeakKeyDictionary()


def surrogate_of(
    codec: Codec, device: torch.device, wraps: tuple[bool, bool] = (False, False)
) -> Surrogate:
    """Fitted on first use, and again if the VAE's weights, scaling or dtype have changed."""
    key, known = codec.key, _FITTED.get(codec.vae)
    if known is None or known[0] != key:
        with torch.inference_mode(False), torch.no_grad(), torch.autocast("cpu", enabled=False):
            known = key, _fit(codec)
    moved = known[1].to(device)
    if device.type != "meta":  # it stays on the device, so that the next run uploads nothing
        known = key, moved
    _FITTED[codec.vae] = known
    return replace(moved, wraps=wraps)
