"""A Gaussian prior on pictures, which says what a sample's noise will turn into.

A picture is a sum of cosines over its frames, colours, rows and columns. Each has its own variance
λ, and grows out of the same cosine in the noise. So the noise holds a forecast of the picture, and
a change of that forecast can be undone into a move of the noise (Matheron's rule).
"""

import functools
import math

import torch
from torch import Tensor

from .._device import full_precision
from .._diffusers.formulas import Scale
from .._diffusers.returned import resized
from .view import PendingMove, View

_VARIANCE = 0.055  # of a photograph's values, where white is 1
_COLOURS = (0.88, 0.10, 0.02)  # its shares in brightness, red against blue, and green against both
_DECAY = 1.25  # the variance falls with the frequency f as (1 + f²) to the minus this
_FREQUENCIES = 8  # along each axis. Higher ones are detail, which the later steps can still change
_ERROR = 0.01  # of a forecast. A cosine that is usually fainter than this is hardly moved
# The prior is not trusted far out. In standard deviations, the most that a cosine of the picture is
# changed by, and the longest move of all the noise.
_FARTHEST, _LONGEST = 3.0, 20.0
# Of the prior's variance, for a move that has no forecast from the model. It is then longer.
_BLIND = 1 / 3


def move_noise(view: View, noise: Tensor, estimate: PendingMove | None, level: Scale) -> Tensor:
    """What to add to the unpacked `noise`, so that the picture it will turn into is in the band.

    Before the model's first `estimate`, a blank picture stands in. The mean of the change is then
    left out, since the model's own brightness is not known.
    """
    decoder, postprocess = view.decoder, view.adapter.postprocess
    if estimate:
        seen = estimate.seen
    else:
        seen = decoder.grey(noise) if decoder else view.see(torch.zeros_like(noise))
    if decoder:
        colours = decoder.linear.colours
    else:  # a value of the sample changes by about twice as much as its mass
        colours = 2 * torch.eye(noise.shape[1], device=noise.device)
    trust = 1.0 if estimate and not view.needs_real_pictures else _BLIND
    prior = Prior(noise, seen, view.adapter.layout.frames, colours, trust)

    undecided = prior.undecided(level)
    if estimate and view.needs_real_pictures:  # a forecast is mere blotches to such a kind
        change, free = estimate.wanted, postprocess.place(seen)[1]
    else:
        forecast = seen + prior.forecast(undecided)
        change, free = view.wanted(forecast.clamp_(0, 1 if view.shows_pictures else None))
    miss = estimate.wanted if estimate else view.wanted(seen)[0]
    if not estimate:
        change, miss = (one - one.mean((2, 3), keepdim=True) for one in (change, miss))

    move = prior.move(postprocess.lift(change, seen), undecided) * view.outside(miss)
    if free is not None:
        move *= resized(postprocess.lift(free, seen), (noise.shape[2], noise.shape[3]))
    return move.nan_to_num_(0)


class Prior:
    """For the noise of one unpacked sample (N, C, h, w), and pictures (N, K, H, W) of any size.

    Args:
        colours: (C, K), the change of the sample that raises each channel of its picture by 1.
        trust: how much of the prior's variance to count on. With less, the moves are longer.
    """

    def __init__(self, noise: Tensor, picture: Tensor, frames: int, colours: Tensor, trust: float):
        self._noise = noise.unflatten(0, (-1, frames))
        sizes, seen = self._noise.shape[1:], (frames, *picture.shape[1:])
        counts = [min(*both, _FREQUENCIES) for both in zip(sizes, seen, strict=True)]
        counts[1] = seen[1]
        self._waves = [_cosines(*both, noise.device) for both in zip(counts, seen, strict=True)]
        self._pixels = math.prod(seen)
        self._typical = _deviations(tuple(counts), noise.device)
        # Latents have more channels than there are colours, and the others have their say too.
        self._deviations = self._typical * (trust * min(seen[1] / sizes[1], 1)) ** 0.5

        # The same cosines in the sample, scaled to a length of 1, and their √λ there.
        waves = [_cosines(*both, noise.device) for both in zip(counts, sizes, strict=True)]
        waves[1] = (self._waves[1][:, None] * colours).sum(2)
        lengths = [one.norm(dim=1, keepdim=True).clamp_min(1e-12) for one in waves]
        self._axes = [one / length for one, length in zip(waves, lengths, strict=True)]
        cells = sizes.numel() / sizes[1]
        self._in_sample = self._deviations * lengths[1][..., None] * cells**0.5

    def undecided(self, level: Scale) -> Tensor:
        """κ = σ / (√(α²λ + σ²) + α√λ) of each cosine, at the `level` σ / (α + σ) of the noise."""
        signal, sigma = self._in_sample * (1 - level), level
        return sigma / ((signal.square() + sigma**2).sqrt() + signal + 1e-12)

    def forecast(self, undecided: Tensor) -> Tensor:
        """κ·√λ·ε: what the noise will add to the picture of the clean estimate."""
        amounts = _transform(self._noise, self._axes) * (undecided * self._deviations)
        return _transform(amounts, [one.T for one in self._waves]).flatten(0, 1)

    def move(self, change: Tensor, undecided: Tensor) -> Tensor:
        """κ·`change`/√λ: what to add to the noise, for its part in a change of the forecast.

        Faint cosines are held back as by a Wiener filter. Dividing by their √λ would blow up every
        flaw of `change`, and the model would paint it as a pattern.
        """
        amounts = _transform(change.unflatten(0, self._noise.shape[:2]), self._waves)
        farthest = _FARTHEST * self._typical
        amounts = (amounts / self._pixels).clamp(-farthest, farthest) / self._deviations
        amounts *= undecided / (1 + (_ERROR / self._typical).square())
        length = torch.linalg.vector_norm(amounts, dim=(1, 2, 3, 4), keepdim=True)
        longest = min(_LONGEST, self._noise[0].numel() ** 0.5 / 3)  # or it would drown small noise
        amounts /= (length / longest).clamp_min(1)
        return _transform(amounts, [one.T for one in self._axes]).flatten(0, 1)


@functools.lru_cache(maxsize=32)
def _cosines(count: int, size: int, device: torch.device) -> Tensor:
    """(count, size): the first rows of the DCT, each with a mean square of 1."""
    with torch.inference_mode(False):
        k, i = (torch.arange(n, dtype=torch.float32, device="cpu") for n in (count, size))
        waves = torch.cos(math.pi * k[:, None] * (i + 0.5) / size)
        return (waves * torch.where(k > 0, 2**0.5, 1)[:, None]).to(device)


@functools.lru_cache(maxsize=8)
def _deviations(counts: tuple[int, ...], device: torch.device) -> Tensor:
    """√λ of a picture's cosines, of which there are so many along each of its four axes."""
    with torch.inference_mode(False):
        t, c, y, x = (torch.arange(n, dtype=torch.float32, device="cpu") for n in counts)
        colours = c.new_tensor(_COLOURS) if len(c) == 3 else torch.ones_like(c)
        space, time = (1 + y[:, None] ** 2 + x**2) ** -_DECAY, (1 + t**2) ** -_DECAY
        shares = torch.einsum("t,c,yx->tcyx", time, colours, space)
        return (_VARIANCE * shares / shares.sum()).sqrt().to(device)


def _transform(x: Tensor, matrices: list[Tensor]) -> Tensor:
    """Multiply each of the four axes of clips (B, F, C, H, W) by its matrix."""
    frames, channels, rows, columns = (one.to(x.dtype) for one in matrices)
    with full_precision(x):
        x = channels @ (rows @ x @ columns.T).flatten(3)
        return (frames @ x.flatten(2)).view(len(x), len(frames), -1, len(rows), len(columns))
