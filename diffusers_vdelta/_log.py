"""`VDeltaLog`: the metrics of a run, kept on the device until someone reads them."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ._device import upload
from ._files.writing import PathLike, strict_json, write_csv, write_text
from ._projection import Metrics, Note
from ._targets.binding import NO_TARGET, as_list
from ._targets.report import Pass
from ._targets.target import Targets
from ._warnings import gathered, name_images, warn

if TYPE_CHECKING:
    from accelerate import Accelerator
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._plots import Curves


# The metrics of a run, kept on the device until someone reads them.


METRICS = Metrics._fields[:4]
_VALUES = [f"{name}_{when}" for when in ("before", "after") for name in METRICS]
_PASS = ["pass_change", "pass_clipped"]
COLUMNS = ["step", "timestep", "image", *_VALUES, *_PASS]

Timestep = Tensor | float


def _number(timestep: Timestep) -> float:
    """Some pipelines have a timestep for each image or token. The largest stands for them."""
    return timestep.max().item() if hasattr(timestep, "max") else timestep


def _stack(before: Metrics | Tensor, after: Metrics | Tensor) -> Tensor:
    return torch.stack([*before[:4], *after[:4]])


class _Entry:
    """One step of the log. If it is given a function, that is called when it is first read."""

    def __init__(
        self,
        step: int,
        timestep: Timestep,
        values: Tensor | Note | Callable[[], tuple[Tensor, Tensor]],
    ):
        self.step, self.timestep, self._values = step, timestep, values

    @property
    def values(self) -> Tensor:
        """(8, images), in the order of `_VALUES`; `_PASS` follows if it was read from a file."""
        if not isinstance(self._values, Tensor):
            self._values = _stack(*self._values())
        return self._values

    def __reduce__(self) -> tuple[object, ...]:
        return _Entry, (self.step, self.timestep, self.values)


class _Aim(NamedTuple):
    """What a log shows of its target. Unlike some targets, it can be pickled."""

    text: str = ""
    bound: float = math.nan  # mδ; of a list, the largest
    has_target: tuple[bool, ...] = (True,)  # for each image or clip, or for all


@dataclass
class _Record:
    """The data of one run. Several logs can share it, and so stay up to date."""

    entries: list[_Entry] = field(default_factory=list)
    pending: Pass = field(default_factory=Pass)  # the pixel pass, while its chunks arrive
    done: Pass | None = None  # and once it has ended
    clean_estimate: Tensor | None = None
    preview: Tensor | None = None
    images: int | None = None  # or clips, in the batch
    distances: Tensor | None = None  # V_δ of the returned images before any pixel pass
    ending: "_Record | None" = None  # another record of the run, whose last step stands for ours
    target: Targets | None = None

    @cached_property
    def aim(self) -> _Aim:
        if self.target is None:
            return _Aim()
        targets = as_list(self.target)
        held = [one for one in targets if one is not NO_TARGET]
        text = repr(targets[0] if len({*targets}) == 1 else targets)
        bound = max((one._error_bound() for one in held), default=math.nan)
        return _Aim(text, bound, tuple(one is not NO_TARGET or not held for one in targets))

    def resolved(self) -> "_Record":
        """This record with the last step of its `ending`."""
        if not (self.ending and self.ending.entries):
            return self
        *earlier, last = self.entries
        last = _Entry(last.step, last.timestep, self.ending.entries[-1].values)
        return replace(self, entries=[*earlier, last], done=self.ending.done, ending=None)

    def __reduce__(self) -> tuple[object, ...]:
        record = self.resolved()
        return _Record, (record.entries, record.pending, record.done), {"aim": self.aim}


class VDeltaLog:
    """A row for each step and image, as a dict: `step`, `timestep`, `image`; `V`, `V_delta`,
    `E_block` and `max_deviation`, each with the suffixes `_before` and `_after` the projection;
    and `pass_change` and `pass_clipped`, which are 0 but for the last step's pixel pass.
    """

    def __init__(self) -> None:
        self._record = _Record()

    @property
    def clean_estimate(self) -> Tensor | None:
        """The model's guess at the final sample, at the latest step. It has the sample's shape."""
        return self._record.clean_estimate

    @clean_estimate.setter
    def clean_estimate(self, value: Tensor | None) -> None:
        self._record.clean_estimate = value

    @property
    def preview(self) -> Tensor | None:
        """That guess as small pictures, (N, C, h, w) in [0, 1], or None if there are none."""
        return self._record.preview

    @preview.setter
    def preview(self, value: Tensor | None) -> None:
        self._record.preview = value

    @property
    def _entries(self) -> list[_Entry]:
        return self._record.entries

    @property
    def _images(self) -> int | None:
        return self._record.images

    @_images.setter
    def _images(self, value: int) -> None:
        self._record.images = value

    @classmethod
    def _of(cls, target: Targets | None) -> "VDeltaLog":
        log = cls()
        log._record.target = target
        return log

    @classmethod
    def _from_rows(
        cls, rows: Iterable[dict[str, str]], target: Targets | None = None
    ) -> "VDeltaLog":
        """From the rows of CSV files that hold the same steps."""
        log, steps = cls._of(target), dict[tuple[int, float], list[list[float]]]()
        for row in rows:
            key = (int(row["step"]), float(row["timestep"]))
            steps.setdefault(key, []).append(
                [float(row[name]) for name in _VALUES] + [float(row.get(n) or 0) for n in _PASS]
            )
        log._entries.extend(_Entry(*key, torch.tensor(values).T) for key, values in steps.items())
        return log

    def _add(self, step: int, timestep: Timestep, before: Metrics, after: Metrics) -> None:
        self._add_note(step, timestep, _stack(before, after))

    def _add_note(self, step: int, timestep: Timestep, note: Note | Tensor) -> None:
        """A step that is taken again replaces its earlier rows, and their pixel pass."""
        if self._entries and self._entries[-1].step == step:
            self._entries.pop()
            self._record.pending, self._record.done = Pass(), None
        self._entries.append(_Entry(step, timestep, note))

    def _amend(self, before: Metrics, after: Metrics) -> None:
        """Make the last step describe the returned images, measured before and after the pixel
        pass. A video may have more of those than it has latent frames."""
        record, distances = self._record, before.V_delta
        if record.done and len(record.done) == len(distances):  # the last step was a pixel pass
            distances = distances.maximum(upload(self._distances(), distances))
        if len(record.pending) == len(distances):  # a black image has no shares, and so no V_δ
            is_black = upload(record.pending.values[2], distances) == 0
            distances = distances.masked_fill(is_black & ~before.in_band, math.inf)
        record.distances = distances
        if self._entries:
            last = self._entries[-1]
            returned = upload(_stack(before, after), last.values)
            if returned.shape == last.values.shape:
                returned[:4] = last.values[:4]
            last._values = returned
        self._end_pass()

    def _measure_again(self, metrics: Metrics) -> None:
        """`_amend` for returned images that get no pixel pass."""
        if self._entries:
            self._entries[-1]._values = _stack(metrics, metrics)

    def _distances(self) -> Tensor:
        """V_δ of each row of the last step before any pixel pass; one zero if none was measured."""
        if self._record.distances is not None:
            return self._record.distances
        return self._entries[-1].values[1] if self._entries else torch.zeros(1)

    def _note_pass(self, target: Targets, x: Tensor, y: Tensor) -> None:
        """The pixel pass turned the images `x` into `y`. Call it for each chunk, in order."""
        self._record.pending.add(target, x, y)

    def _end_pass(self) -> None:
        """Call this after the last chunk. It warns if the pass did most of the work."""
        record = self._record
        if record.pending:
            earlier, record.done, record.pending = record.done, record.pending, Pass()
            record.done.end(earlier)

    def _follow(self, other: "VDeltaLog") -> None:
        """Show the same run as `other` from now on."""
        self._record = other._record

    @gathered()
    def _report_nan(self) -> set[int]:
        """Warn of images that end as NaN, with the step at which it began, and return them."""
        last = self._entries[-1].values[2]
        images, starts = last.isnan().nonzero().flatten().tolist(), dict[int, list[int]]()
        if images and self.preview is not None and not self.preview.isnan().any():
            return set()  # the target gave it, and has said so
        for image in images:  # earlier steps of a video have a row for each latent frame
            rows = ((entry.step, entry.values[2]) for entry in self._entries)
            first = next(step for step, row in rows if row[image * len(row) // len(last)].isnan())
            starts.setdefault(first, []).append(image)
        for step, lost in starts.items():
            warn(
                f"The model gave NaN at step {step}, in {name_images(lost)}; that much is lost, "
                "and other images are not affected. If the model runs in float16, try float32."
            )
        return set(images)

    def _table(self) -> Iterator[tuple[int, Timestep, Tensor]]:
        """Each step's values, (10, images)."""
        record = self._record.resolved()
        done = record.done
        for entry in record.entries:
            values = entry.values
            if len(values) == len(_VALUES):
                passed = torch.zeros_like(values[:2])
                if entry is record.entries[-1] and done and len(done) == values.shape[1]:
                    passed = upload(done.values[:2], values)
                values = torch.cat([values, passed])
            yield entry.step, entry.timestep, values

    def _held(self, values: Tensor) -> Tensor:
        """One step's `values` on the host, without the images that have no target."""
        has_target = torch.tensor(self._record.aim.has_target)
        return values.cpu()[:, has_target.repeat_interleave(values.shape[1] // len(has_target))]

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for step, timestep, values in self._table():
            t = _number(timestep)
            for image, row in enumerate(values.T.tolist()):
                yield dict(zip(COLUMNS, [step, t, image, *row], strict=True))

    def __len__(self) -> int:
        return sum(entry.values.shape[1] for entry in self._record.resolved().entries)

    def __repr__(self) -> str:
        entries = self._record.resolved().entries
        if not entries:
            return "VDeltaLog(empty)"
        first, last = entries[0].values, entries[-1].values
        shown = [f"steps={len(entries)}", f"images={last.shape[1]}"]
        if not last.is_meta:
            for name in ("V_delta", "E_block"):
                start = self._held(first)[_VALUES.index(f"{name}_before")].nanmean()
                end = self._held(last)[_VALUES.index(f"{name}_after")].nanmean()
                shown.append(f"{name}={start:.3g} -> {end:.3g}")
        if text := self._record.aim.text:
            shown.append(f"target={text}")
        return f"VDeltaLog({', '.join(shown)})"

    @property
    def rows(self) -> list[dict[str, Any]]:
        return list(self)

    def to_csv(self, path: PathLike) -> None:
        write_csv(path, COLUMNS, self)

    def to_jsonl(self, path: PathLike) -> None:
        """One JSON object a line. JSON has no NaN or infinity, so those become null."""
        write_text(path, "".join(strict_json(row) + "\n" for row in self))

    def to_tracker(self, accelerator: "Accelerator", step: int | None = None) -> None:
        """Send the means over the images to the trackers of an `accelerate.Accelerator`.

        With `step`, the run's result is reported once, at that step of your training. Without it,
        each sampling step is reported under its own number, from 0.
        """
        table = list(self._table())
        for own, _, values in table if step is None else table[-1:]:
            means = zip(_VALUES + _PASS, self._held(values).mean(1).tolist(), strict=True)
            finite = {f"vdelta/{name}": mean for name, mean in means if math.isfinite(mean)}
            accelerator.log(finite, step=own if step is None else step)

    def _curves(self, name: str = "The log") -> "Curves":
        from ._plots import Curves

        if not self._entries:
            raise ValueError(f"{name} is empty. Run the pipeline first, then read its log.")
        table = {step: self._held(values).double() for step, _, values in self._table()}
        return Curves.of(table, self._record.aim.text, self._record.aim.bound)

    def plot(
        self,
        path: PathLike | None = None,
        *,
        compare: Mapping[str, "VDeltaLog"] | None = None,
        axes: "Iterable[Axes] | None" = None,
    ) -> "Figure":
        """V, V_δ and E_block against the step: the mean over the images, and their range.

        A projected run has a curve before each step's projection and one after it, and a run that
        was only observed has one. A level line marks mδ, which E_block cannot pass in the band.

        Args:
            path: also save the Matplotlib figure, which is returned.
            compare: other logs by name, to draw on the same axes. If their lengths differ, each
                is drawn against the share of its run.
            axes: three axes of your own to draw into.
        """
        from ._plots import draw_curves, save

        compare = {} if compare is None else compare
        if not isinstance(compare, Mapping) or not all(
            isinstance(one, VDeltaLog) for one in compare.values()
        ):
            raise TypeError(
                f'compare takes logs by name, as in {{"stock": other_log}}; got {compare!r:.60}.'
            )
        others = {str(name): one._curves(f"The log {name!r}") for name, one in compare.items()}
        return save(draw_curves(self._curves(), others, axes), path)

    def sheet(self, path: PathLike | None = None) -> "Figure":
        """The target, the result, each block's deviation and what the pixel pass changed, for up
        to four of the images."""
        from ._plots import draw_sheet, save

        record = self._record.resolved()
        if (done := record.done) is None:
            raise ValueError(
                "This log has seen no finished image. Run the pipeline inside constrain(pipe, "
                'target), with a target on pixels and neither mode="observe" nor '
                'output_type="latent".'
            )
        worst = record.entries[-1].values[7].tolist() if record.entries else []
        return save(draw_sheet(done, worst if len(worst) == len(done) else []), path)


# The logs of several tries as one, which describes the images that were kept.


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
