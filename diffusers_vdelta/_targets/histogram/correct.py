"""The last pass for histograms: fit a map on a sample of pixels, apply it, and count them all."""

import torch
from torch import Tensor

from ..lazy_frames import LazyFrames
from ..windows import Windows
from .band import excess
from .counts import quick_counts, spaced
from .fit import Fit
from .flows import Flow, short_flow
from .maps import ColourMap, run
from .repair import repair
from .tally import Tally
from .ties import untie

_SAMPLE, _LEAST_SAMPLE = 1 << 14, 1 << 12  # pixels of a window at δ = 0.01, and of each frame
_ATTEMPTS = 6


def correct(
    frames: LazyFrames, tally: Tally, approach: bool = True, flow: Flow = short_flow
) -> LazyFrames:
    """The images after the correction.

    If that cannot reach the band, they have had only its gentle part, which `approach` turns on.
    """
    gentle, result, reached = _correct(frames, tally, approach, flow)
    if not reached:
        parted = frames.then(
            lambda x, part: untie(x, frames.free_at(part), tally.wraps), scope="any size"
        )
        _, result, reached = _correct(parted, tally, approach, flow)
    if not reached and frames.length == 1 and not frames.is_sample:
        return repair(frames, result, tally) or gentle
    return result if reached else gentle


def _correct(
    frames: LazyFrames, tally: Tally, approach: bool, flow: Flow
) -> tuple[LazyFrames, LazyFrames, bool]:
    """After the gentle part, after the whole, and whether that is in the band and fit to use."""
    band, windows = tally.band, tally.windows

    def inside(w: Tensor) -> bool:
        ratio = excess(windows.mean(w - band.w_ref), windows.mean(band.delta.expand_as(w)))
        return bool((ratio * (windows.mean(frames.movable.double()) > 0) <= 1).all())

    sample = _SAMPLE * min(max((0.01 / (band.delta.min().item() + 1e-9)) ** 2, 1), 16)
    index = spaced(tally.pixels, max(int(sample) // windows.size, _LEAST_SAMPLE))
    # Other pixels in each frame, so that on a still scene a window sees more than one frame does.
    index = (index + 37 * torch.arange(frames.length)[:, None]) % tally.pixels
    w, colours, free = _survey(frames, tally, index.to(frames.like.device))
    if inside(w):
        return frames, frames, True
    fit = Fit(colours, free, band, lambda levels: frames.keep(levels / 255) * 255)
    if approach:
        fit.approach(w, windows, frames.joins)
    gentle = _mapped(frames, fit.steps)
    goal = 1.0 if index.shape[1] == tally.pixels else 0.8  # the rest is for the error of sampling
    # Each frame by itself is the last resort: if all are in the band, so is every mean of them.
    for own in [windows, Windows()] if windows.size > 1 else [windows]:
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


def _survey(
    frames: LazyFrames, tally: Tally, index: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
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


def _mapped(frames: LazyFrames, steps: list[ColourMap]) -> LazyFrames:
    def change(x: Tensor, part: slice) -> Tensor:
        free = frames.free_at(part)
        colours = run(steps, x.flatten(2) * 255, None if free is None else free.flatten(2), part)
        return colours.div_(255).view(x.shape)

    return frames.then(change, scope="colours") if steps else frames
