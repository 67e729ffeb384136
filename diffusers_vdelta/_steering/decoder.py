"""Seeing the pictures that latents stand for, on a budget of VAE calls.

A run works on thumbnails. Between real decodes a linear decoder stands in for the VAE, corrected by
its last known error. It is fitted once, from the VAE itself.
"""

import math
import sys
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import conv2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

from .._device import area_pool
from .._diffusers.adapter import PipelineAdapter
from .._diffusers.returned import resized
from .._diffusers.vae import Codec
from .._targets.binding import as_list
from .options import Options

_MOST_LAST_CALLS = 4
_EARLY = 0.7  # with a last decode, the others do most good while the picture is being decided
STRIDE = 3
_LARGE = 512 * 512  # pixels, from which the default decodes only every third row and column

_BATCH, _SIDE = 8, 8  # calibration pictures at a time, and their side in latents
_REACH = 4  # of the kernels: modern VAEs spread a colour over latents this far apart
_PLAIN = 0.03  # a picture whose brightness has less variance than this says little about itself

_FITTED: WeakKeyDictionary[torch.nn.Module, tuple[Hashable, "Surrogate"]] = WeakKeyDictionary()


class Decoder:
    """The decoder of one run.

    Args:
        like: the unpacked latents.
        check_size: raises a `ValueError` for a thumbnail that is too small for the target.
    """

    def __init__(
        self,
        options: Options,
        adapter: PipelineAdapter,
        like: Tensor,
        check_size: Callable[[Tensor], None],
    ):
        assert adapter.codec is not None
        self._codec, self._frames = adapter.codec, adapter.layout.frames
        self.linear = linear = surrogate_of(self._codec, like.device, adapter.wraps)
        self._error: Tensor | None = None  # of `linear`, at the last real decode

        side, calls = min(like.shape[2:]), options.vae_calls
        min_size = max(one.min_size for one in as_list(options.target))
        self._most_zoom = max(linear.factor // linear.parts, 1)
        self._zoom = min(max(math.ceil(min_size / (side * linear.parts)), 1), self._most_zoom)
        self._check_size: Callable[[Tensor], None] | None = check_size

        pixels = like.shape[2] * like.shape[3] * linear.factor**2
        pixels *= side // STRIDE >= max(self._codec.least_side, 8)  # fewer would say too little
        self._budget = Budget.of(self._codec, calls, self._frames, pixels, options.has_pixel_pass)
        # The linear decoder's colours are too far off for a kind that needs real pictures.
        self._always = bool(min_size and not calls)
        if self._always:
            self._budget = Budget(0, 0)
        self._has_limit, self._spent = bool(calls), 0

    def decode(self, z: Tensor) -> Tensor:
        return self._codec.decode(z.float(), self._frames).clamp(0, 1)

    def linear_thumbnail(self, z: Tensor) -> Tensor:
        return self._enlarged(self.linear.decode(z.float()))

    def thumbnail(self, z: Tensor, decodes: bool) -> Tensor:
        """The linear thumbnail plus its error, which is measured anew if it `decodes`."""
        x = self.linear_thumbnail(z)
        if decodes:
            self._error = self._measure_error(z, x)
        if self._error is not None and self._error.shape == x.shape:
            x += self._error
        return x

    def grey(self, z: Tensor) -> Tensor:
        """A thumbnail of mid grey for each of `z`."""
        parts = self.linear.parts
        shape = len(z), len(self.linear.bias) // parts**2, parts * z.shape[2], parts * z.shape[3]
        return self._enlarged(z.new_full(shape, 0.5, dtype=torch.float32))

    # When to decode

    def spend(self, index: int, remaining: int, steers: bool) -> bool:
        """Whether the step `index` decodes. If it does, that is taken from the budget."""
        budget = self._budget
        if not remaining and budget.last:
            return True
        is_due = self._spent < budget.during and budget.is_due(index, remaining)
        self._spent += is_due
        return is_due or (steers and self._always)

    def decodes_between_steps(self, is_wanted: bool) -> bool:
        """The search for a starting sample has no share of a limit that the user has set."""
        return self._always or (is_wanted and not self._has_limit)

    @property
    def ends_at_full_size(self) -> bool:
        """Whether the budget has a whole decode for the last step."""
        return self._budget.last > 0 and self._budget.stride == 1

    def last_rounds(self) -> tuple[int, bool]:
        """How many times the last step steers the latents, and whether it decodes each time."""
        # A run of one or two steps has had no time for all of its decodes.
        decodes = self._budget.last or int(self._spent < self._budget.during)
        return max(decodes, 1), decodes > 0 or self._always

    def _enlarged(self, x: Tensor) -> Tensor:
        """The first time, find how large `x` has to be for each block to have a pixel."""
        check_size, self._check_size = self._check_size, None
        while check_size and self._zoom < self._most_zoom:
            try:
                check_size(self._enlarged(x))
                break
            except ValueError:
                self._zoom = min(2 * self._zoom, self._most_zoom)
        return resized(x, (self._zoom * x.shape[2], self._zoom * x.shape[3]))

    def _measure_error(self, z: Tensor, x: Tensor) -> Tensor:
        """What a real decode of `z` has more than its linear thumbnail `x`."""
        size, stride = (x.shape[2], x.shape[3]), self._budget.stride
        if stride > 1:
            rows, columns = (slice(stride // 2, n // stride * stride, stride) for n in z.shape[2:])
            z = z[:, :, rows, columns]
            x = self.linear_thumbnail(z)
        return resized(resized(self.decode(z), (x.shape[2], x.shape[3])) - x, size)


@dataclass(frozen=True)
class Budget:
    during: int  # decodes that are spread over the run
    last: int  # decodes that refine the finished latents
    stride: int = 1  # 3 decodes a ninth of the latents, at a ninth of the cost
    span: float = 1.0  # the share of the run, from its start, over which `during` are spread

    @classmethod
    def of(
        cls, codec: Codec, calls: int | None, frames: int, pixels: int, has_pixel_pass: bool
    ) -> "Budget":
        """For pictures, or videos of `frames` latent frames, with so many `pixels` in each."""
        total = most_calls(codec, calls, 2 if frames == 1 else 1)
        if calls or codec.is_tiny:
            last = min(max(2, total // 5), _MOST_LAST_CALLS, total)
            return cls(total - last, last)
        if pixels >= _LARGE:  # four ninths of one decode in all
            return cls(2, 2, STRIDE, _EARLY)
        # The pixel pass sees the pipeline's own decode for free. Without it, the end needs some.
        return cls(total, 0) if has_pixel_pass else cls(total, total, 1, _EARLY)

    def is_due(self, step: int, remaining: int) -> bool:
        left = remaining - int((1 - self.span) * (step + remaining + 1))
        return left > 0 and is_due(self.during, step, left)


def is_due(calls: int, step: int, remaining: int) -> bool:
    """Whether `step` is one of `calls` that are spread evenly over the steps before the last."""
    steps = step + remaining + 1
    return calls >= steps - 1 or (step + 1) * (calls + 1) // steps > step * (calls + 1) // steps


def most_calls(codec: Codec, calls: int | None, default: int) -> int:
    """An `AutoencoderTiny` is cheap enough for every step."""
    return calls or (sys.maxsize if codec.is_tiny else default)


# The linear decoder


@dataclass
class Surrogate:
    """Linear stand-ins for a VAE's decoder and encoder. They work on thumbnails, which have at
    most 2×2 pixels for each latent."""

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
