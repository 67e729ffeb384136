"""The last pass for histograms: fit a map on a sample of pixels, apply it, and count them all."""

import torch
from torch import Tensor

from ..frames import Clip
from ..windows import Windows
from .band import excess, strength
from .counts import quick_counts, spaced
from .fit import Fit
from .flows import Flow, short_flow
from .maps import ColourMap, run
from .repair import repair
from .tally import Tally
from .ties import untie
from .undrift import undrift

_SAMPLE, _LEAST_SAMPLE = 1 << 14, 1 << 12  # pixels of a window at δ = 0.01, and of each frame
_ATTEMPTS = 6
_NEW_DRIFT = 1.5  # grey levels. After a correction, less may be that correction's way into the band


def correct(frames: Clip, tally: Tally, first: bool = True, flow: Flow = short_flow) -> Clip:
    """The images without their drift, and then in the band.

    If that cannot be reached, or not without harm where `frames` need not be exact, only the
    drift is removed. `first` is as in `Constraint.correct_frames`.
    """
    gentle, result, reached = _correct(frames, tally, first, flow)
    if not frames.is_exact:
        return result if reached else gentle
    if not reached:
        parted = frames.then(
            lambda x, part: untie(x, frames.free_at(part), tally.wraps), scope="any size"
        )
        _, result, reached = _correct(parted, tally, first, flow)
    if not reached and frames.length == 1 and not frames.is_sample:
        return repair(frames, result, tally) or gentle
    return result if reached else gentle


def _correct(frames: Clip, tally: Tally, first: bool, flow: Flow) -> tuple[Clip, Clip, bool]:
    """Without the drift; after the whole; and whether that is in the band and fit to use."""
    band, windows = tally.band, tally.windows

    def ratio(w: Tensor) -> Tensor:
        return excess(windows.mean(w - band.w_ref), windows.mean(band.delta.expand_as(w)))

    def inside(w: Tensor) -> bool:
        return bool((ratio(w) * (windows.mean(frames.movable.double()) > 0) <= 1).all())

    sample = _SAMPLE * min(max((0.01 / (band.delta.min().item() + 1e-9)) ** 2, 1), 16)
    index = spaced(tally.pixels, max(int(sample) // windows.size, _LEAST_SAMPLE))
    # Other pixels in each frame, so that on a still scene a window sees more than one frame does.
    index = (index + 37 * torch.arange(frames.length)[:, None]) % tally.pixels
    w, colours, free = _survey(frames, tally, index.to(frames.like.device))
    if inside(w):
        return frames, frames, True
    # How far ranks are followed. The part of an image need not look like the whole reference.
    amount = windows.spread(strength(ratio(w))) * first
    amount = amount if free is None else amount * (free.mean((1, 2)) > 0.9)
    steps = undrift(frames, tally, colours, amount)
    if steps and not first and (run(steps, colours) - colours).abs().mean() < _NEW_DRIFT:
        steps = []
    fit = Fit(colours, free, band, lambda v: frames.keep(v / 255) * 255, steps, frames.is_exact)
    gentle = _mapped(frames, steps)
    goal = 1.0 if index.shape[1] == tally.pixels else 0.8  # the rest is for the error of sampling
    # Each frame by itself is the last resort: if all are in the band, so is every mean of them.
    for own in [windows, Windows()] if windows.size > 1 and frames.is_exact else [windows]:
        bias = torch.zeros_like(w) if fit.steps else w - fit.shares()
        for _ in range(_ATTEMPTS):
            if not fit.project(bias, own, goal, flow):
                break
            result = _mapped(frames, fit.steps)
            w = _survey(result, tally, index[:, :1].to(frames.like.device))[0]
            if inside(w):
                return gentle, result, True
            bias = w - fit.shares()
    return gentle, _mapped(frames, fit.steps), False


def _survey(frames: Clip, tally: Tally, index: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """On the CPU: the true shares by bin, the pixels `index`, (N, P), and how free they are."""
    counts, colours, free = [], [], []
    for part in frames.parts():
        x, own_index = frames.read(part), index[part, None]
        stored = x if frames.store is None else frames.store(x)
        counts.append(quick_counts(tally.measured(stored), 255).cpu())
        colours.append(tally.measured(x).take_along_dim(own_index, 2).cpu() * 255)
        if (own := frames.free_at(part)) is not None:
            free.append(tally.measured(own).take_along_dim(own_index, 2).cpu())
    w = torch.cat(counts).double() @ tally.band.to_bins / tally.pixels
    return w, torch.cat(colours), torch.cat(free) if free else None


def _mapped(frames: Clip, steps: list[ColourMap]) -> Clip:
    def change(x: Tensor, part: slice) -> Tensor:
        free = frames.free_at(part)
        colours = run(steps, x.flatten(2) * 255, None if free is None else free.flatten(2), part)
        return colours.div_(255).view(x.shape)

    return frames.then(change, scope="colours") if steps else frames
