"""The drift of each image of a batch or a clip: by pairs where they are found, else by ranks."""

import torch
from torch import Tensor

from ..._device import full_precision
from ..frames import Clip, spread_pixels
from .counts import spaced
from .drift import Drift, from_pairs, from_ranks
from .maps import ColourMap, interpolate, run
from .tally import Tally

_PICTURE, _FRAME = 1 << 18, 1 << 14  # pixels that a thumbnail is made from
_TOGETHER = 8  # frames whose drift is estimated at once
_SURE = 2.5  # a score of pairs that needs no second opinion
_FASTEST = 0.1  # grey levels a frame, at which drift is taken to grow where it cannot be seen


def undrift(frames: Clip, tally: Tally, colours: Tensor, amount: Tensor) -> list[ColourMap]:
    """The map that undoes it. Ranks are those of `colours`, and count as far as `amount`, (N,)."""
    has_pairs = all(one.thumbnail for one in tally.references) and not frames.is_exact
    if not (has_pairs or amount.any()):
        return []
    # A window smooths the maps anyway, so with a long one, those between are interpolated.
    ends = [join + side for join in (*frames.joins, frames.length) for side in (-1, 0)][:-1]
    chosen = torch.tensor(
        sorted({*range(0, frames.length, 3 if tally.windows.size > 6 else 1), *ends})
    )
    with full_precision(colours):
        parts = chosen.split(_TOGETHER)
        found = [_estimated(frames, tally, colours, amount, part, has_pairs) for part in parts]
        parameters, is_known = map(torch.cat, zip(*found, strict=True))
        is_held = frames.length > 1 and len(tally.references) == 1
        if is_held and amount.any() and not frames.is_exact:
            parameters = _slowed(
                parameters, is_known, frames.start + chosen, frames.known, colours[chosen]
            )
    if len(chosen) < frames.length:
        at, eye = chosen.double().expand(len(chosen), -1), torch.eye(len(chosen)).double()
        weights = interpolate(torch.arange(frames.length).double(), at, eye)
        parameters = torch.tensordot(weights.T, parameters, 1)
    return [Drift(tally.windows.smooth(parameters, frames.joins))]


def _estimated(
    frames: Clip, tally: Tally, colours: Tensor, amount: Tensor, images: Tensor, has_pairs: bool
) -> tuple[Tensor, Tensor]:
    """The parameters for those `images`, and whether their drift is known, or only guessed."""
    paired = score = ranked = explained = torch.zeros(len(images), 1, 1, dtype=torch.float64)
    if has_pairs:
        height, width = frames.like.shape[2:]
        pixels = spread_pixels(height, width, _PICTURE if frames.length == 1 else _FRAME)
        x = torch.cat([frames.at(pixels).read(slice(i, i + 1)) for i in images.tolist()])
        own = [tally.references[i % len(tally.references)].thumbnail for i in images.tolist()]
        paired, score = from_pairs(
            x.cpu().float() * 255, tally.mask(pixels), [*filter(None, own)], width / height
        )
    if amount.any() and score.min() < _SURE:
        x = colours[images][..., spaced(colours.shape[2], _FRAME)].float()
        ranked, explained = from_ranks(x, tally.band, images, frames.is_exact)
    # Smooth pictures agree by chance, so ranks that are explained outvote a low score.
    trust = ((score - 2 * explained - 0.5) / 0.25).clamp(0, 1)
    parameters = trust * paired + (1 - trust) * amount[images].view(-1, 1, 1) * ranked
    return parameters, ((trust == 1) | (explained > 0.5)).flatten()


def _slowed(
    parameters: Tensor, is_known: Tensor, numbers: Tensor, known: dict[int, Tensor], colours: Tensor
) -> Tensor:
    """Let no frame's map leave the nearest that is known any faster than drift would.

    As the reference's scene goes out of view, ranks start to differ for that reason alone.
    """
    known |= zip(numbers[is_known].tolist(), parameters[is_known], strict=True)
    if not known:
        return parameters
    distances, nearest = (numbers[:, None] - torch.tensor([*known])).abs().min(1)
    held = torch.stack([*known.values()])[nearest]
    for number in sorted(known)[:-1]:  # later segments need only the last
        del known[number]
    few = colours[..., spaced(colours.shape[2], 512)]
    gaps = (run([Drift(parameters)], few) - run([Drift(held)], few)).abs().mean((1, 2))
    parts = (_FASTEST * distances.double() / (gaps + 1e-9)).clamp_max(1)
    return held.lerp(parameters, parts.view(-1, 1, 1))
