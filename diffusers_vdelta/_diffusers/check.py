"""Checking a format against what the pipeline really decoded, and learning a better one."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from .adapter import PipelineAdapter
from .caller import CallInfo, find_sizes
from .formats import LEARNED, LatentFormat, LearnedFormat, candidates, guess_dropped, guess_settings
from .layouts import Axes, Scaling, every_order
from .masks import Inpainting, find_inpainting, other_inpaintings
from .parts import Variables
from .vae import Codec, DecodeSettings, by_frame
from .watch import DecodeCall

_BLOCKS = 64  # of 2×2 latents, at which the two are compared
_ROUNDING = 0.02  # the relative error that half precision can cause
_NUDGE = 0.4  # Kandinsky 5 evens out the frames next to a pinned one
_RELATED = 0.9  # the squared correlation above which one frame is made from another


@dataclass
class DecodedLatents:
    """The latents that went into the VAE, at a few points: (decoded frames, C, 4, blocks)."""

    values: Tensor
    rows: Tensor
    columns: Tensor
    size: tuple[int, int]
    tolerance: float
    extras: Variables  # the further arguments of `decode`

    def points(self, axes: Axes, sample: Tensor) -> Tensor:
        """The sample at the same points: (B, F, C, 4, blocks)."""
        spread = axes.spread(sample)
        p, q = spread.shape[4], spread.shape[6]
        rows, columns = self.rows, self.columns
        return spread[:, :, :, rows // p, rows % p, columns // q, columns % q].float().cpu()

    def errors(self, raw: Tensor) -> Tensor:
        """The distance of each frame of `raw` from each decoded one, relative to the spread of the
        latter: (B, F, decoded frames)."""
        flat = self.values.flatten(1)
        distance = torch.cdist(raw.flatten(2).double(), flat[None].double()).float()
        spread = (flat - flat.mean(1, keepdim=True)).norm(dim=1) + 0.2 * flat.norm(dim=1)
        return distance / spread.clamp_min(1e-6)

    def correlation(self, z: Tensor) -> Tensor:
        """The squared correlation of each frame of `z` with each decoded one: (B, F, decoded
        frames). No scaling of a channel changes it."""
        few = z.shape[-1] < 4
        ours, theirs = (
            torch.nn.functional.normalize(v - v.mean(-1, keepdim=True), dim=-1)
            for v in (one.flatten(-2)[..., None, :] if few else one for one in (z, self.values))
        )
        return torch.einsum("bfcpk,mcpk->bfmcp", ours, theirs).square().mean((3, 4))


def _gather(
    decodes: list[DecodeCall], caller: CallInfo, inpainting: Inpainting | None
) -> DecodedLatents | None:
    """Sample the decoded latents. None if there are too few to compare, as under a small mask."""
    shape = decodes[-1].latents.shape
    planes = [d.latents for d in decodes if d.latents.shape[-2:] == shape[-2:]]
    planes = [z.transpose(1, 2).flatten(0, 1) if z.ndim == 5 else z for z in planes]
    height, width = shape[-2:]
    usable = torch.ones(max(height // 2, 1), max(width // 2, 1), dtype=torch.bool)
    if inpainting:
        blended = ~inpainting.drawn((height, width))  # the source is put back there
        blended = max_pool2d(blended[None].float(), 4, 2, 1)[0]
        usable = blended[: len(usable), : usable.shape[1]] == 0
    blocks = usable.nonzero()
    if not len(blocks) or any(z.ndim != 4 or z.shape[1] != planes[0].shape[1] for z in planes):
        return None
    blocks = blocks[torch.randperm(len(blocks), generator=torch.Generator().manual_seed(0))]
    rows = (2 * blocks[:_BLOCKS, 0] + torch.tensor([[0], [0], [1], [1]])).clamp_max(height - 1)
    columns = (2 * blocks[:_BLOCKS, 1] + torch.tensor([[0], [1], [0], [1]])).clamp_max(width - 1)
    values = torch.cat([z[:, :, rows, columns].float().cpu() for z in planes])
    noise = caller.variables.get("decode_noise_scale") or caller.variables.get("decode_timestep")
    noise = float(torch.as_tensor(noise or 0.0).max())  # LTX mixes that much in
    tolerance = _ROUNDING + 1.5 * noise * (1 + 1 / float(values.std().clamp_min(1e-3)))
    return DecodedLatents(values, rows, columns, (height, width), tolerance, decodes[-1].extras)


def under_each_mask(
    decodes: list[DecodeCall], caller: CallInfo
) -> Iterator[tuple[Inpainting | None, DecodedLatents]]:
    """The decoded latents under each possible mask: outside it, the source may be put back."""
    guess = find_inpainting(caller)
    for inpainting in itertools.chain([guess], other_inpaintings(caller, guess)):
        if decoded := _gather(decodes, caller, inpainting):
            yield inpainting, decoded
        elif inpainting is guess:  # it leaves too little to compare
            return


def decoded_pictures(
    adapter: PipelineAdapter, sample: Tensor, decodes: list[DecodeCall]
) -> Iterator[Tensor]:
    """The pictures of `sample` before any overlay, from the pipeline's own decodes if any."""
    if not (adapter.codec and adapter.latent_format and decodes):
        yield adapter.postprocess.crop(adapter.decode(sample))
        return
    codec = Codec(decodes[0].vae, adapter.latent_format.settings)
    is_pasted = adapter.inpainting and adapter.inpainting.box  # each over a source of its own
    for x in (decode.output for decode in decodes):
        for batch in by_frame(codec.vae, x) if x.ndim == 5 else [x]:
            for part in [batch] if is_pasted else batch.split(1):
                yield adapter.postprocess.crop(codec.show(part).clamp(0, 1))


def _raw(latent_format: LatentFormat, z: Tensor, decoded: DecodedLatents) -> Tensor:
    """The kept frames of `z`, as the VAE should get them."""
    assert latent_format.settings is not None
    z = z[:, latent_format.kept]
    both = latent_format.settings.scaling.tiled(z.shape[1], *decoded.size)
    scale, shift = (one[:, :, decoded.rows, decoded.columns].cpu() for one in both)
    return z * scale + shift


def matches(
    latent_format: LatentFormat,
    adapter: PipelineAdapter | None,
    sample: Tensor,
    decoded: DecodedLatents,
) -> bool:
    """Whether the VAE got each frame that `latent_format` expects, and none that it drops."""
    if latent_format.axes.dims[2:] != (decoded.values.shape[1], *decoded.size):
        return False
    if (
        latent_format.settings
        and not decoded.extras.items() <= latent_format.settings.extras.items()
    ):
        return False
    z = decoded.points(latent_format.axes, sample)[: adapter.layout.images if adapter else None]
    z = z[z.flatten(1).isfinite().all(1)]  # NaN is reported by the run
    if not len(z):
        return True
    errors = decoded.errors(_raw(latent_format, z, decoded)).nan_to_num(torch.inf).amin(2)
    correlation = decoded.correlation(z).nan_to_num()
    pinned = adapter.pinned if adapter else None
    if pinned:
        errors = errors[:, ~pinned.where[pinned.outside :]]
    close = errors < decoded.tolerance
    best, frame = correlation.max(1)  # for each decoded frame, which of ours it is
    dropped = (frame < latent_format.kept.start) | (frame >= latent_format.kept.stop)
    if not close.any(1).all() or (dropped & (best > 0.999)).any():
        return False
    if pinned:
        return bool((errors < max(_NUDGE, decoded.tolerance)).all())
    replaced = correlation[:, latent_format.kept].amax(2) < _RELATED
    return bool((close | (replaced & (len(decoded.values) == close.numel()))).all())


def is_blended(
    adapter: PipelineAdapter,
    sample: Tensor,
    masked: DecodedLatents,
    decodes: list[DecodeCall],
    caller: CallInfo,
) -> bool:
    """Whether the VAE got the sample itself under the mask, and other latents around it."""

    def error(decoded: DecodedLatents) -> float:
        assert adapter.latent_format is not None
        z = decoded.points(adapter.latent_format.axes, sample)
        return float(decoded.errors(_raw(adapter.latent_format, z, decoded)).amin(2).max())

    whole = _gather(decodes, caller, None)
    return whole is not None and error(whole) > 3 * error(masked) + 1e-3


def foreign_frames(
    adapter: PipelineAdapter, sample: Tensor, decoded: DecodedLatents
) -> Tensor | None:
    """(F,): which decoded frames of a video are not made from the sample, and so were given."""
    frames, rest = divmod(len(decoded.values), adapter.layout.images)
    if adapter.latent_format is None or rest or frames < 2:
        return None
    z = decoded.points(adapter.latent_format.axes, sample)[:1]
    errors = decoded.errors(_raw(adapter.latent_format, z, decoded))[0, :, :frames].amin(0)
    correlation = decoded.correlation(z)[0, :, :frames].amax(0)
    return (correlation < _RELATED) & (errors > decoded.tolerance)


def _fits(z: Tensor, raw: Tensor) -> Iterator[Scaling]:
    """Least squares for each channel; for each place in a patch as well; and for each frame."""
    for over in ((0, 1, 3, 4), (0, 1, 4), (0, 3, 4)):
        centre, level = z.mean(over, keepdim=True), raw.mean(over, keepdim=True)
        scale = ((z - centre) * (raw - level)).sum(over, keepdim=True)
        scale /= (z - centre).square().sum(over, keepdim=True)
        side = 1 if 3 in over else 2
        both = (scale, level - scale * centre)
        if scale.isfinite().all() and scale.all():
            yield Scaling(*(one[0, ..., 0].unflatten(2, (side, side)) for one in both))


def learn_format(
    sample: Tensor, decodes: list[DecodeCall], decoded: DecodedLatents, caller: CallInfo
) -> LearnedFormat | None:
    """Find and remember the order and the scaling that turn `sample` into what was decoded."""
    assert caller.pipe is not None
    codec = Codec(decodes[-1].vae)
    sizes, channels = find_sizes(caller, codec.vae, codec.is_video), decoded.values.shape[1]
    sizes.stated.insert(0, decoded.size)
    known = candidates(sample, channels, caller, codec, sizes)
    orders = [*known, *every_order(sample.shape, channels, *decoded.size)]
    orders = [axes for axes in orders if axes.dims[2:] == (channels, *decoded.size)]
    few = replace(decoded, values=decoded.values[:, :16])

    def match(axes: Axes) -> float:
        z = few.points(axes, sample)[:1, :, :16]
        return round(float(few.correlation(z).nan_to_num().max()), 2)

    if (axes := max(orders, key=match, default=None)) is None or channels != codec.channels:
        return None
    z = decoded.points(axes, sample)
    correlation, source = decoded.correlation(z).nan_to_num().max(2)
    found = (correlation > _RELATED).all(0).nonzero().flatten().tolist()
    if not found:
        return None
    kept = slice(found[0], found[-1] + 1)
    dropped = (kept.start, z.shape[1] - kept.stop)
    last = decodes[-1]
    stills = last.latents.ndim == 5 and last.latents.shape[2] == 1 and len(found) > 1
    for scaling in _fits(z[:, kept], decoded.values[source[:, kept]]):
        guess = guess_settings(codec, caller, scaling)
        settings = DecodeSettings(scaling, {**guess.extras, **last.extras}, guess.colours, stills)
        if matches(LatentFormat(axes, settings, dropped), None, sample, decoded):
            as_guessed = dropped == guess_dropped(axes, caller, sizes)
            learned = LearnedFormat(
                axes.pattern, axes.sizes["p"], settings, None if as_guessed else dropped
            )
            LEARNED[caller.pipe] = learned = replace(learned, grids=[decoded.size])
            return learned
    return None
