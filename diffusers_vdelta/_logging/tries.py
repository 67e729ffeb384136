"""The logs of several tries as one, which describes the images that were kept."""

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from .._targets.target import Targets
from .log import VDeltaLog, _Entry, _Record
from .passes import Pass


@dataclass
class Try:
    """One call of a pipeline under `tries`."""

    images: Sequence[int] | None  # those of the batch that it samples; None for all
    logs: set[VDeltaLog] = field(default_factory=set)  # those that show it

    def narrow(self, target: Targets) -> Targets:
        if self.images is None or not isinstance(target, Sequence):
            return target
        return tuple(target[i] for i in self.images)


CURRENT_TRY = ContextVar[Try | None]("try", default=None)


@dataclass
class Source:
    """Where an image or a clip comes from: it is number `index` of the `count` in `record`."""

    record: _Record
    index: int
    count: int

    def rows(self, total: int) -> range:
        """Its part of `total` rows, which run over all frames of all the record's images."""
        each = total // self.count
        return range(self.index * each, (self.index + 1) * each)

    def of(self, batch: Tensor) -> Tensor:
        rows = self.rows(len(batch))
        return batch[rows.start : rows.stop]


def _joined(sources: Sequence[Source], batches: Sequence[Tensor | None]) -> Tensor | None:
    parts = [one.of(x) for one, x in zip(sources, batches, strict=True) if x is not None]
    return torch.cat(parts) if len(parts) == len(sources) else None


def _read(sources: Sequence[Source], entries: Sequence[_Entry]) -> tuple[Tensor, Tensor]:
    values = torch.cat(
        [one.of(entry.values.T) for one, entry in zip(sources, entries, strict=True)]
    ).T
    return values[:4], values[4:]


def merged(sources: Sequence[Source], target: Targets | None) -> _Record:
    """A record with one image from each source, over the steps that all of them took."""
    records = [one.record.resolved() for one in sources]
    merged = _Record(target=target)
    for entries in zip(*(record.entries for record in records), strict=False):
        read = partial(_read, sources, entries)
        merged.entries.append(_Entry(entries[0].step, entries[0].timestep, read))
    passes = [
        (r.done, one.rows(len(r.done))) for r, one in zip(records, sources, strict=True) if r.done
    ]
    merged.done = Pass.joined(passes) if len(passes) == len(sources) else None
    merged.clean_estimate = _joined(sources, [record.clean_estimate for record in records])
    merged.preview = _joined(sources, [record.preview for record in records])
    return merged
