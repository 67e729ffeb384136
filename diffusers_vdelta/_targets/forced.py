"""The warnings for a last correction that has done most of the work, or has stopped short."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .._warnings import Message, held, is_trial, name_images, release, warn

# An image is forced if its mean change is above both a share of its brightness and a fixed level.
_FORCED, _VISIBLE = 0.25, 0.04
# In a run, a smaller change counts too, if steering left this share of the way to the band.
# V_δ is about the square of that way. Runs that follow the target need up to 3 levels (0.012).
_LEFT, _NOTICEABLE = 0.25, 0.02
_CURE = "exact=True forces it in"


def effect(x: Tensor, y: Tensor) -> Tensor:
    """(3,) for one image (C, ...) before and after its correction: the mean absolute change, the
    share of clipped pixels, and the brightness."""
    clipped = (y.amax(0) > 254.5 / 255) | (y.amin(0) < 0.5 / 255)
    return torch.stack([(y - x).abs_().mean(), clipped.to(y.dtype).mean(), y.mean()])


def forced(effects: Tensor) -> list[int]:
    """The indices of the images that were mostly forced, from their `effect`s, (3, images)."""
    change, _, brightness = effects
    return (change > (_FORCED * brightness).clamp_min(_VISIBLE)).nonzero().flatten().tolist()


def warn_if_forced(
    effects: Tensor, cure: str = "Use a larger delta, or a reference that is more like it."
) -> None:
    if images := forced(effects):
        change, clipped, _ = effects[:, images].mean(1).tolist()
        warn(
            f"The picture was mostly forced into the band ({name_images(images)}): the last "
            f"correction moved the average pixel by {255 * change:.0f} of 255 levels, and "
            f"{clipped:.0%} of pixels are clipped, so it may look retouched. {cure}"
        )


def warn_if_left_far(effects: Tensor, distances: Tensor, at_start: Callable[[], Tensor]) -> None:
    """Of the images of a run that are not `forced`. `distances` are their V_δ before the
    correction, and `at_start()` those of the first step, where a video has fewer frames."""
    if not (is_far := effects[0].cpu() > _NOTICEABLE).any():
        return
    start = at_start().cpu().nan_to_num(0, 0)
    start = start[torch.arange(len(is_far)) * len(start) // len(is_far)]
    is_far &= distances.cpu() >= _LEFT**2 * start
    is_far[forced(effects)] = False
    if images := is_far.nonzero().flatten().tolist():
        warn(
            f"The picture was mostly forced into the band ({name_images(images)}): steering left "
            "it far outside, and the last correction moved the average pixel by over "
            f"{255 * _NOTICEABLE:.0f} of 255 levels, so it may look retouched. Use a larger delta, "
            "more steps, or with a VAE more vae_calls. log.sheet() shows what changed."
        )


def warn_of_stopping(images: str, deviation: Tensor, delta: Tensor, is_joined: bool) -> None:
    joined = ' If joined targets cannot both be held, give the blocks exposure="free".' * is_joined
    warn(
        f"The colours are corrected, which leaves {images} outside the histogram's band: a bin's "
        f"share is up to {deviation:.3f} from the reference's, where delta is {delta:.3g}. That is "
        "usual if the content differs, or if many pixels tie at one colour. Going further could "
        f"harm the picture; {_CURE}.{joined}"
    )


def is_of_stopping(message: Message) -> bool:
    return _CURE in message.after


@contextmanager
def watching_force() -> Iterator[list[Tensor]]:
    """Warn of the images whose `effect`s are put in the list, unless they have stopped short."""
    effects: list[Tensor] = []
    with held(is_trial()) as said:
        yield effects
    release([(said, None)])
    if not any(map(is_of_stopping, said.messages)):
        warn_if_forced(torch.stack(effects, 1))
