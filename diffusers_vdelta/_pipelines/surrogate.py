"""Linear stand-ins for a VAE's decoder and encoder, fitted once from the VAE itself."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import (
    avg_pool2d,
    conv2d,
    interpolate,
    pad,
    pixel_shuffle,
    pixel_unshuffle,
    unfold,
)

from .codec import Codec

_IMAGES, _BATCH, _SIDE = 48, 8, 8  # calibration images, and their side in latents
_RIDGE = 1e-3


def _edged(x: Tensor) -> Tensor:
    return pad(x, (1, 1, 1, 1), mode="replicate")


def _quarters(x: Tensor, factor: int) -> Tensor:
    """The mean of each quarter of a latent's pixels, as channels: gains have no finer detail."""
    parts = 1 if factor % 2 else 2
    return pixel_unshuffle(avg_pool2d(x, factor // parts), parts)


@dataclass
class Surrogate:
    """Two 3×3 convolutions at the latents' resolution."""

    factor: int  # pixels along a latent's side
    decoder: tuple[Tensor, Tensor]
    encoder: Tensor

    def decode(self, z: Tensor) -> Tensor:
        return pixel_shuffle(conv2d(_edged(z), *self.decoder), self.factor).float()

    def encode_change(self, dx: Tensor) -> Tensor:
        """The change of the latents that changes the image by about `dx`."""
        return conv2d(_edged(_quarters(dx, self.factor)), self.encoder).float()


def _regress(inputs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    """The weight and bias of the 3×3 convolution that best gives `outputs`, by ridge regression."""
    a = unfold(_edged(inputs), 3).transpose(1, 2).flatten(0, 1).double()
    b = outputs.flatten(2).transpose(1, 2).flatten(0, 1).double()
    centred = a - a.mean(0)
    gram = centred.T @ centred
    gram += (_RIDGE * gram.diagonal().mean() + 1e-12) * torch.eye(len(gram))
    weight = torch.linalg.solve(gram, centred.T @ b)
    bias = b.mean(0) - a.mean(0) @ weight
    return weight.T.reshape(-1, inputs.shape[1], 3, 3).float(), bias.float()


def _pictures(channels: int, side: int, generator: torch.Generator) -> Tensor:
    """Shaded shapes laid over each other, with true blacks and whites among them."""

    def field(depth: int, cells: int) -> Tensor:
        noise = torch.randn(_IMAGES, depth, cells, cells, generator=generator)
        return interpolate(noise, (side, side), mode="bicubic")

    x = torch.zeros(_IMAGES, channels, side, side)
    for cells, threshold in ((1, -9.0), (3, 0.0), (4, 0.6), (8, 1.0)):
        paint = 0.35 + 0.4 * field(1, 1) + 0.15 * field(channels, 1) + 0.08 * field(1, 5)
        x = torch.where(field(1, cells) > threshold, paint, x)
    return x.clamp(0, 1)


def _fit(codec: Codec) -> Surrogate:
    _, channels, side, _ = codec.decode(torch.zeros(1, codec.channels, _SIDE, _SIDE)).shape
    factor = side // _SIDE
    pictures = _pictures(channels, side, torch.Generator().manual_seed(0))
    z = torch.cat([codec.encode(batch) for batch in pictures.split(_BATCH)])
    x = torch.cat([codec.decode(batch) for batch in z.split(_BATCH)])
    if not (z.isfinite().all() and x.isfinite().all()):
        raise ValueError("The VAE returns NaN. Run it in float32, or set its force_upcast.")
    decoder = _regress(z, pixel_unshuffle(x, factor))
    return Surrogate(factor, decoder, _regress(_quarters(x, factor), z)[0])


_FITTED: WeakKeyDictionary[torch.nn.Module, tuple[str, Surrogate]] = WeakKeyDictionary()


def surrogate_of(codec: Codec, device: torch.device) -> Surrogate:
    """Fitted on first use, and again if the VAE's scaling or dtype has changed."""
    key = f"{dict(codec.vae.config)} {codec.vae.dtype}"
    if _FITTED.get(codec.vae, ("",))[0] != key:
        _FITTED[codec.vae] = (key, _fit(codec))
    fitted = _FITTED[codec.vae][1]
    weight, bias = fitted.decoder
    return Surrogate(fitted.factor, (weight.to(device), bias.to(device)), fitted.encoder.to(device))
