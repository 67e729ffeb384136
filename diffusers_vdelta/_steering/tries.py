"""`constrain(..., tries=n)`: sample again what is outside the band, and keep the nearest try."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch

from .._diffusers.invocation import Invocation, replace_images
from .._diffusers.returned import find_output
from .._log import CURRENT_TRY, Source, Try, VDeltaLog, _Record, merged
from .._targets.binding import first
from .._warnings import HeldWarnings, held, release
from .options import Options

Sample = Callable[[Invocation], object]  # makes a whole call, pixel pass and all

_UNREACHED = 1e3  # more than any V_δ


def best_of(
    tries: int, sample: Sample, invocation: Invocation, options: Options, log: VDeltaLog
) -> object:
    """The result of up to so many `tries`, of which the first is the call as it was given.

    `log` shows each try as it ends, and at last the images that are kept.
    """
    result, whole = _try(sample, invocation, options, log, None)
    count = len(whole.images)
    best = [whole] * count
    for _ in range(tries - 1):
        outside = [i for i in range(count) if best[i].distance(i) > 0]
        if not outside or getattr(invocation.pipe, "_interrupt", False):
            break
        retry, images = invocation.retry(outside, count)
        new, outcome = _try(sample, retry, options, log, images, len(images) < count)
        nearer = [i for i in outside if outcome.distance(i) < best[i].distance(i)]
        if len(nearer) == count:
            result = new
        elif nearer:
            moves = {i: images.index(i) for i in nearer}
            result = replace_images(result, new, moves, (count, len(images)))
        for i in nearer:
            best[i] = outcome
    _report(log, best, whole)
    return result


@dataclass(eq=False)
class _Outcome:
    """What a try leaves besides its images."""

    images: Sequence[int]  # where those belong in the batch
    distances: list[float]  # V_δ of each before the pixel pass
    rows: int  # in the last step of the log, for each of them
    records: dict[VDeltaLog, _Record]
    warnings: HeldWarnings

    def distance(self, image: int) -> float:
        return self.distances[self.images.index(image)]


def _try(
    sample: Sample,
    invocation: Invocation,
    options: Options,
    log: VDeltaLog,
    images: Sequence[int] | None,
    is_narrowed: bool = False,
) -> tuple[object, _Outcome]:
    """`images` are those that `invocation` samples. The first try has yet to count them."""
    target, current = options.target, Try(images if is_narrowed else None, {log})
    token = CURRENT_TRY.set(current)
    try:
        options.target = current.narrow(target)
        with held() as warnings:
            result = sample(invocation)
    finally:
        options.target = target
        CURRENT_TRY.reset(token)
    is_batch = first(target).reads == "batch"
    distances = log._distances().cpu().nan_to_num(torch.inf, torch.inf)
    if is_batch and log._entries and (missed := log.rows[-1]["V_delta_after"]):
        distances = torch.tensor([_UNREACHED + missed])
    images = images or range(1 if is_batch else _count(result, log, len(distances)))
    by_image = distances.view(len(images), -1).mean(1).tolist()
    records = {one: one._record for one in current.logs}
    return result, _Outcome(images, by_image, len(distances) // len(images), records, warnings)


def _count(result: object, log: VDeltaLog, rows: int) -> int:
    """The number of images or clips. A result that cannot be taken apart counts as one."""
    output = find_output(result)[0]
    length = len(output) if hasattr(output, "__len__") and not isinstance(output, Mapping) else 1
    return length if log._images in (length, None) and length and rows % length == 0 else 1


def _report(log: VDeltaLog, best: list[_Outcome], whole: _Outcome) -> None:
    """Make the logs and the warnings describe the images that were kept. `whole` is the first
    try, which had every image's target."""
    places = [(one, one.images.index(i)) for i, one in enumerate(best)]
    for shown in set.intersection(*({*one.records} for one in (whole, *best))):
        sources = [Source(one.records[shown], index, len(one.images)) for one, index in places]
        shown._record = merged(sources, whole.records[shown].target)
    kept: dict[_Outcome, dict[int, int]] = {}
    for i, (one, index) in enumerate(places):
        rows = {index * one.rows + frame: i * one.rows + frame for frame in range(one.rows)}
        kept.setdefault(one, {}).update(rows)
    release([(one.warnings, numbers if len(best) > 1 else None) for one, numbers in kept.items()])
    if done := log._record.done:
        done.warn_if_forced()
