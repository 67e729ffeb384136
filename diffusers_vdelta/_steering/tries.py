"""`constrain(..., tries=n)`: sample again what is outside the band, and keep the nearest try."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._diffusers.invocation import Invocation, replace_images
from .._diffusers.returned import find_output
from .._log import CURRENT_TRY, Entry, Record, Try, VDeltaLog
from .._targets.binding import first
from .._targets.report import PixelPass
from .._targets.target import Targets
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
    records: dict[VDeltaLog, Record]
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
    distances = log._record.distances().cpu().nan_to_num(torch.inf, torch.inf)
    if is_batch and log._record.entries and (missed := log.rows[-1]["V_delta_after"]):
        distances = torch.tensor([_UNREACHED + missed])
    images = images or range(1 if is_batch else _count(result, log._record, len(distances)))
    by_image = distances.view(len(images), -1).mean(1).tolist()
    records = {one: one._record for one in current.logs}
    return result, _Outcome(images, by_image, len(distances) // len(images), records, warnings)


def _count(result: object, record: Record, rows: int) -> int:
    """The number of images or clips. A result that cannot be taken apart counts as one."""
    output = find_output(result)[0]
    length = len(output) if hasattr(output, "__len__") and not isinstance(output, Mapping) else 1
    return length if record.images in (length, None) and length and rows % length == 0 else 1


def _report(log: VDeltaLog, best: list[_Outcome], whole: _Outcome) -> None:
    """Make the logs and the warnings describe the images that were kept. `whole` is the first
    try, which had every image's target."""
    places = [(one, one.images.index(i)) for i, one in enumerate(best)]
    for shown in set.intersection(*({*one.records} for one in (whole, *best))):
        sources = [_Source(one.records[shown], index, len(one.images)) for one, index in places]
        shown._record = _merged(sources, whole.records[shown].target)
    kept: dict[_Outcome, dict[int, int]] = {}
    for i, (one, index) in enumerate(places):
        rows = {index * one.rows + frame: i * one.rows + frame for frame in range(one.rows)}
        kept.setdefault(one, {}).update(rows)
    release([(one.warnings, numbers if len(best) > 1 else None) for one, numbers in kept.items()])
    if pixel_pass := log._record.pixel_pass:
        pixel_pass.warn_if_forced()


@dataclass
class _Source:
    """Where an image or a clip comes from: it is number `index` of the `count` in `record`."""

    record: Record
    index: int
    count: int

    def rows(self, total: int) -> slice:
        """Its part of `total` rows, which run over all frames of all the record's images."""
        each = total // self.count
        return slice(self.index * each, (self.index + 1) * each)


def _merged(sources: Sequence[_Source], target: Targets | None) -> Record:
    """A record with one image from each source, over the steps that all of them took."""

    def pick(batches: Iterable[Tensor]) -> Tensor:
        return torch.cat([x[one.rows(len(x))] for one, x in zip(sources, batches, strict=True)])

    records, whole = [one.record.resolved() for one in sources], Record(target)
    for same in zip(*(record.entries for record in records), strict=False):
        rows = (entry.rows for entry in same)  # a generator, so they are not yet worked out
        whole.entries.append(Entry(same[0].step, same[0].timestep, partial(pick, rows)))
    for name in ("clean_estimate", "preview"):
        batches = [getattr(record, name) for record in records]
        if all(batch is not None for batch in batches):
            setattr(whole, name, pick(batches))
    passes = [record.pixel_pass for record in records if record.pixel_pass]
    if len(passes) == len(sources):
        pairs = zip(passes, sources, strict=True)
        whole.pixel_pass = PixelPass.joined([(own, one.rows(len(own))) for own, one in pairs])
    return whole
