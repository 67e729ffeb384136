"""Warnings for targets that are valid, and yet are unlikely to give what was meant."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._warnings import name_images, warn
from ..checks import DEFAULT_TOLERANCE
from .picture import TONE_BINS, Preprocessing
from .spec import Spec

_WIDE = 0.9  # of a typical block's share
_PAGE = 0.7  # in a line drawing, this part of the pixels has one light tone
_EMPTY = 0.6  # a reference counts as blank if this part of it is transparent
_STRETCH = 1.75  # 3:2 may become a square, but not 16:9


def check_width(delta: Tensor, w_ref: Tensor) -> None:
    m, least = w_ref.shape[-1], delta.min().item()
    cure = (
        f'It is an absolute share; the default here is {DEFAULT_TOLERANCE / m:.3g}. Or pass "10%".'
    )
    if least >= w_ref.max():
        warn(
            f"delta={least:g} is too wide to bind: it exceeds every block's share (the largest "
            f"is {w_ref.max():.3g}). {cure}"
        )
    elif m > 1 and least >= _WIDE / m:
        warn(
            f"delta={least:g} is {least * m:.0%} of a typical block's share (1/{m}), so the "
            f"layout will hardly be held. {cure}"
        )


def check_brightness(spec: Spec) -> None:
    """Warn if the brightness asked for would take a block past white."""
    most, wanted = (spec.blocks.areas / spec.w_ref).min().item(), spec.level.item()
    if wanted > most + 1 / 255:
        warn(
            f"brightness={wanted:g} gives way to {most:.2f}: at that, the brightest block is "
            "already pure white. Lower the brightness, or make the masses more even."
        )


def _is_drawing(greys: Tensor) -> bool:
    """Whether nearly all pixels have one light tone, and some are far darker: a page, and ink."""
    near = greys.unfold(0, 4, 1).sum(1)
    page = int(near.argmax())
    ink = greys[: max(0, page - TONE_BINS // 8)].sum()
    return page >= TONE_BINS // 2 and bool(near[page] >= _PAGE * greys.sum() and ink > 0)


def check_page(spec: Spec, options: Preprocessing, greys: Tensor, transparent: float) -> None:
    """`greys` is the references' histogram, and `transparent` their share of empty page."""
    level, held = spec.level.mean().item(), spec.exposure != "free"
    if transparent > _EMPTY and not (
        options.background is not None or options.invert or options.tones
    ):
        warn(
            f"{transparent:.0%} of the reference is transparent, which counts as white, so the "
            'pictures will be mostly blank. For paint, set background="grey" or another colour. '
            'For pen lines, pass invert=True and exposure="free" to put the light where they are.'
        )
    elif len(spec.blocks.areas) == 1 or not _is_drawing(greys):
        return
    elif not options.invert and ((spec.w_ref - spec.areas).abs() <= spec.blocks.areas / 6).all():
        warn(
            "The reference looks like a line drawing. Blocks see only their mean brightness, so "
            "it asks for an even, blank picture. Shade the areas that should be dark and pass "
            'tones=(0.1, 0.7), or pass invert=True and exposure="free" to put the light where the '
            "lines are."
        )
    elif held and not 0.05 < level < 0.75:
        look, cure = ("white", "tones=(0.1, 0.7)") if level > 0.5 else ("black", "tones=(0.1, 1)")
        warn(
            f"The reference is mostly empty page, with a mean brightness of {level:.2f}, so the "
            f'pictures will be nearly {look}. Pass {cure}, or exposure="free".'
        )


def check_stretch(specs: Sequence[Spec], size: torch.Size) -> None:
    """Warn if a reference, for all images or for each, has other proportions than this size."""
    height, width = size
    for image, spec in enumerate(specs):
        ratio = width / height / (spec.aspect or width / height)
        if max(ratio, 1 / ratio) > _STRETCH:
            warn(
                f"The reference is stretched to {max(ratio, 1 / ratio):.1f} times its "
                f"{'width' if ratio > 1 else 'height'} to fit {width}×{height} pixels (width × "
                f"height) in {name_images([image] if len(specs) > 1 else None)}. Pass "
                f"crop=({width}, {height}) to from_image, or generate in the reference's "
                "proportions."
            )
