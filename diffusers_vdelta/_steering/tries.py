"""`constrain(..., tries=n)`: sample again what is outside the band, and keep the nearest try."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral

import torch

from .._logging.log import VDeltaLog, _Record
from .._logging.tries import CURRENT_TRY, Source, Try, merged
from .._pipelines.batches import BatchCall, replace_images, with_new_noise
from .._pipelines.returned import find_output
from .._targets.binding import first
from .._warnings import HeldWarnings, gathered, held, release
from .context import ConstrainContext

_UNREACHED = 1e3  # more than any V_δ


def check_tries(tries: int) -> int:
    if isinstance(tries, bool) or not isinstance(tries, Integral) or tries < 1:
        raise ValueError(f"tries must be a whole number from 1, such as 2; got {tries!r}.")
    return int(tries)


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


def call_with_tries(
    context: ConstrainContext,
    tries: int,
    function: Callable[..., object],
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> object:
    """Each try is a whole call of `context`. The first is the call as it was given."""
    if tries == 1 or CURRENT_TRY.get():  # a pipeline may call itself
        with gathered():
            return context.call(function, args, kwargs)
    with context._turn:
        call = BatchCall(context.pipe, function, args, kwargs)
        result, outcome = _try(context, function, args, kwargs, None, None)
        best, count, whole = [outcome] * len(outcome.images), len(outcome.images), outcome
        for _ in range(tries - 1):
            outside = [i for i in range(count) if best[i].distance(i) > 0]
            if not outside or getattr(context.pipe, "_interrupt", False):
                break
            narrowed = call.narrowed(outside, count) if len(outside) < count else None
            arguments = with_new_noise(narrowed or call.whole())
            images = outside if narrowed else None
            new, outcome = _try(context, function, call.args, arguments, images, count)
            nearer = [i for i in outside if outcome.distance(i) < best[i].distance(i)]
            if len(nearer) == count:
                result = new
            elif nearer:
                moves = {i: outcome.images.index(i) for i in nearer}
                result = replace_images(result, new, moves, (count, len(outcome.images)))
            for i in nearer:
                best[i] = outcome
        _report(context, best, whole)
        return result


def _try(
    context: ConstrainContext,
    function: Callable[..., object],
    args: tuple[object, ...],
    kwargs: dict[str, object],
    images: Sequence[int] | None,
    count: int | None,
) -> tuple[object, _Outcome]:
    """Sample `images`, or with None all `count` of them, which the first try has yet to learn."""
    target, log = context.options.target, context.log
    is_batch = first(target).reads == "batch"
    current = Try(images, {log})
    token = CURRENT_TRY.set(current)
    try:
        context.options.target = current.narrow(target)
        with held() as warnings:
            result = context.call(function, args, kwargs)
    finally:
        context.options.target = target
        CURRENT_TRY.reset(token)
    distances = log._distances().cpu().nan_to_num(torch.inf, torch.inf)
    if is_batch and log._entries and (missed := log.rows[-1]["V_delta_after"]):
        distances = torch.tensor([_UNREACHED + missed])
    images = images or range(count or (1 if is_batch else _count(result, log, len(distances))))
    by_image = distances.view(len(images), -1).mean(1).tolist()
    records = {one: one._record for one in current.logs}
    return result, _Outcome(images, by_image, len(distances) // len(images), records, warnings)


def _count(result: object, log: VDeltaLog, rows: int) -> int:
    """The number of images or clips. A result that cannot be taken apart counts as one."""
    output = find_output(result)[0]
    length = len(output) if hasattr(output, "__len__") and not isinstance(output, Mapping) else 1
    return length if log._images in (length, None) and length and rows % length == 0 else 1


def _report(context: ConstrainContext, best: list[_Outcome], whole: _Outcome) -> None:
    """Make the logs and the warnings describe the images that were kept. `whole` is the first
    try, which had every image's target."""
    places = [(one, one.images.index(i)) for i, one in enumerate(best)]
    for log in set.intersection(*({*one.records} for one in (whole, *best))):
        sources = [Source(one.records[log], index, len(one.images)) for one, index in places]
        log._record = merged(sources, whole.records[log].target)
    if isinstance(own := getattr(context.scheduler, "log", None), VDeltaLog):
        own._follow(context.log)
    kept: dict[_Outcome, dict[int, int]] = {}
    for i, (one, index) in enumerate(places):
        rows = {index * one.rows + frame: i * one.rows + frame for frame in range(one.rows)}
        kept.setdefault(one, {}).update(rows)
    release([(one.warnings, numbers if len(best) > 1 else None) for one, numbers in kept.items()])
    if done := context.log._record.done:
        done.warn_if_forced()
