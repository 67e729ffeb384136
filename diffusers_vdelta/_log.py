"""`VDeltaLog`: the metrics of a run, step by step.

Logging must not slow a run down. So a step's metrics are worked out only when someone reads them,
and until then they stay on the device. The data of a run is a `_Record`, and a log is a view of
one: the logs of a scheduler, of `constrain` and of a callback can all show the same run, live.

Matplotlib is imported only when something is drawn.
"""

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

METRICS = Metrics._fields[:4]  # V, V_delta, E_block, max_deviation
_MEASURED = [f"{name}_{when}" for when in ("before", "after") for name in METRICS]
_VALUES = [*_MEASURED, "pass_change", "pass_clipped"]
COLUMNS = ["step", "timestep", "image", *_VALUES]

Timestep = Tensor | float


class VDeltaLog:
    """A row for each step and image, as a dict: `step`, `timestep`, `image`; `V`, `V_delta`,
    `E_block` and `max_deviation`, each with the suffixes `_before` and `_after` the projection;
    and `pass_change` and `pass_clipped`, which are 0 but for the last step's pixel pass.
    """

    def __init__(self) -> None:
        self._record = _Record()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for entry in self._record.steps():
            timestep = as_number(entry.timestep)
            for image, values in enumerate(entry.values.T.tolist()):
                yield dict(zip(COLUMNS, [entry.step, timestep, image, *values], strict=True))

    def __len__(self) -> int:
        return sum(entry.images for entry in self._record.resolved().entries)

    def __repr__(self) -> str:
        record = self._record.resolved()
        if not record.entries:
            return "VDeltaLog(empty)"
        first, last, aim = record.entries[0], record.entries[-1], self._record.aim
        shown = [f"steps={len(record.entries)}", f"images={last.images}"]
        if not last.values.is_meta:
            for name in ("V_delta", "E_block"):
                start = aim.held(first[f"{name}_before"]).nanmean()
                end = aim.held(last[f"{name}_after"]).nanmean()
                shown.append(f"{name}={start:.3g} -> {end:.3g}")
        if aim.text:
            shown.append(f"target={aim.text}")
        return f"VDeltaLog({', '.join(shown)})"

    @property
    def rows(self) -> list[dict[str, Any]]:
        return list(self)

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
        entries = list(self._record.steps())
        for entry in entries if step is None else entries[-1:]:
            means = zip(_VALUES, self._record.aim.held(entry.values).mean(1).tolist(), strict=True)
            finite = {f"vdelta/{name}": mean for name, mean in means if math.isfinite(mean)}
            accelerator.log(finite, step=entry.step if step is None else step)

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
        return save(draw_curves(self._curves("The log"), others, axes), path)

    def sheet(self, path: PathLike | None = None) -> "Figure":
        """The target, the result, each block's deviation and what the pixel pass changed, for up
        to four of the images."""
        from ._plots import draw_sheet, save

        record = self._record.resolved()
        if record.done is None:
            raise ValueError(
                "This log has seen no finished image. Run the pipeline inside constrain(pipe, "
                'target), with a target on pixels and neither mode="observe" nor '
                'output_type="latent".'
            )
        worst = record.entries[-1]["max_deviation_after"].tolist() if record.entries else []
        return save(draw_sheet(record.done, worst), path)

    def _curves(self, name: str) -> "Curves":
        from ._plots import Curves

        if not self._entries:
            raise ValueError(f"{name} is empty. Run the pipeline first, then read its log.")
        aim = self._record.aim
        table = {entry.step: aim.held(entry.values).double() for entry in self._record.steps()}
        return Curves(table, aim.text, aim.bound)

    # The rest is for the package: how a run fills its log.

    @classmethod
    def _of(cls, target: Targets | None) -> "VDeltaLog":
        log = cls()
        log._record.target = target
        return log

    @classmethod
    def _from_rows(
        cls, rows: Iterable[dict[str, str]], target: Targets | None = None
    ) -> "VDeltaLog":
        """From the rows of CSV files that hold the same steps. Old files lack the pixel pass."""
        log, steps = cls._of(target), dict[tuple[int, float], list[list[float]]]()
        for row in rows:
            measured = [float(row[name]) for name in _MEASURED]
            passed = [float(row.get(name) or 0) for name in _VALUES[len(_MEASURED) :]]
            key = int(row["step"]), float(row["timestep"])
            steps.setdefault(key, []).append(measured + passed)
        log._entries.extend(Entry(*key, torch.tensor(values).T) for key, values in steps.items())
        return log

    @property
    def _entries(self) -> "list[Entry]":
        return self._record.entries

    @property
    def _images(self) -> int | None:
        return self._record.images

    @_images.setter
    def _images(self, value: int) -> None:
        self._record.images = value

    def _follow(self, other: "VDeltaLog") -> None:
        """Show the same run as `other` from now on."""
        self._record = other._record

    def _add(self, step: int, timestep: Timestep, before: Metrics, after: Metrics) -> None:
        self._record.add(Entry(step, timestep, stacked(before, after)))

    def _add_note(self, step: int, timestep: Timestep, note: Note) -> None:
        """`_add` for metrics that `note` works out if they are ever read."""
        self._record.add(Entry(step, timestep, lambda: stacked(*note())))

    def _note_pass(self, target: Targets, x: Tensor, y: Tensor) -> None:
        """The pixel pass turned the images `x` into `y`. Call it for each chunk, in order."""
        self._record.pending.add(target, x, y)

    def _end_pass(self) -> None:
        """Call this after the last chunk. It warns if the pass did most of the work."""
        record = self._record
        if record.pending:
            earlier, record.done, record.pending = record.done, record.pending, Pass()
            record.done.end(earlier)

    def _amend(self, before: Metrics, after: Metrics) -> None:
        """End the pixel pass, and make the last step describe the returned images, which were
        measured before and after it. A video may have more of those than it has latent frames."""
        record, distances = self._record, before.V_delta
        if record.done and len(record.done) == len(distances):  # the last step was a pixel pass
            distances = distances.maximum(upload(self._distances(), distances))
        if len(record.pending) == len(distances):  # a black image has no shares, and so no V_δ
            _, _, brightness = record.pending.values
            is_black = upload(brightness, distances) == 0
            distances = distances.masked_fill(is_black & ~before.in_band, math.inf)
        record.distances = distances
        if record.entries:
            last = record.entries[-1]
            returned = upload(stacked(before, after), last.values)
            if returned.shape == last.values.shape:  # "before" stays that of the step itself
                returned[: len(METRICS)] = last.values[: len(METRICS)]
            last.values = returned
        self._end_pass()

    def _measure_again(self, metrics: Metrics) -> None:
        """`_amend` for returned images that get no pixel pass."""
        if self._entries:
            self._entries[-1].values = stacked(metrics, metrics)

    def _distances(self) -> Tensor:
        """V_δ of each row of the last step before any pixel pass; one zero if none was measured."""
        if self._record.distances is not None:
            return self._record.distances
        return self._entries[-1]["V_delta_before"] if self._entries else torch.zeros(1)

    @gathered()
    def _report_nan(self) -> set[int]:
        """Warn of images that end as NaN, with the step at which it began, and return them."""
        last = self._entries[-1]["E_block_before"]
        images, starts = last.isnan().nonzero().flatten().tolist(), dict[int, list[int]]()
        if images and self.preview is not None and not self.preview.isnan().any():
            return set()  # the target gave it, and has said so
        for image in images:  # earlier steps of a video have a row for each latent frame
            rows = ((entry.step, entry["E_block_before"]) for entry in self._entries)
            first = next(step for step, row in rows if row[image * len(row) // len(last)].isnan())
            starts.setdefault(first, []).append(image)
        for step, lost in starts.items():
            warn(
                f"The model gave NaN at step {step}, in {name_images(lost)}; that much is lost, "
                "and other images are not affected. If the model runs in float16, try float32."
            )
        return set(images)


# The data behind a log


class Entry:
    """One step. If it is given a function for its values, that is called when they are read."""

    def __init__(self, step: int, timestep: Timestep, values: Tensor | Callable[[], Tensor]):
        self.step, self.timestep, self._values = step, timestep, values

    @property
    def values(self) -> Tensor:
        """(8 or 10, images), in the order of `_VALUES`. A run keeps its pixel pass apart."""
        if not isinstance(self._values, Tensor):
            self._values = self._values()
        return self._values

    @values.setter
    def values(self, values: Tensor) -> None:
        self._values = values

    @property
    def images(self) -> int:
        return self.values.shape[1]

    def __getitem__(self, column: str) -> Tensor:
        return self.values[_VALUES.index(column)]

    def __reduce__(self) -> tuple[object, ...]:
        return Entry, (self.step, self.timestep, self.values)


def stacked(before: Metrics, after: Metrics) -> Tensor:
    """The values of an `Entry`."""
    return torch.stack([*before[: len(METRICS)], *after[: len(METRICS)]])


def as_number(timestep: Timestep) -> float:
    """Some pipelines have a timestep for each image or token. The largest stands for them."""
    return timestep.max().item() if hasattr(timestep, "max") else timestep


class _Aim(NamedTuple):
    """What a log shows of its target. Unlike some targets, it can be pickled."""

    text: str = ""
    bound: float = math.nan  # mδ; of a list, the largest
    has_target: tuple[bool, ...] = (True,)  # for each image or clip, or for all

    def held(self, values: Tensor) -> Tensor:
        """`values` (..., images) on the host, without the images that have no target."""
        frames = values.shape[-1] // len(self.has_target)
        return values.cpu()[..., torch.tensor(self.has_target).repeat_interleave(frames)]


@dataclass
class _Record:
    """The data of one run."""

    entries: list[Entry] = field(default_factory=list)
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

    def add(self, entry: Entry) -> None:
        """A step that is taken again replaces its earlier rows, and their pixel pass."""
        if self.entries and self.entries[-1].step == entry.step:
            self.entries.pop()
            self.pending, self.done = Pass(), None
        self.entries.append(entry)

    def resolved(self) -> "_Record":
        """This record with the last step and the pixel pass of its `ending`."""
        if not (self.ending and self.ending.entries):
            return self
        *earlier, last = self.entries
        last = Entry(last.step, last.timestep, self.ending.entries[-1].values)
        return replace(self, entries=[*earlier, last], done=self.ending.done, ending=None)

    def steps(self) -> Iterator[Entry]:
        """The entries as users see them: resolved, and with the columns of the pixel pass."""
        record = self.resolved()
        for entry in record.entries:
            values, done = entry.values, record.done
            if len(values) == len(_MEASURED):
                passed = torch.zeros_like(values[:2])
                if entry is record.entries[-1] and done and len(done) == entry.images:
                    passed = upload(done.values[:2], values)
                values = torch.cat([values, passed])
            yield Entry(entry.step, entry.timestep, values)

    def __reduce__(self) -> tuple[object, ...]:
        record = self.resolved()
        return _Record, (record.entries, record.pending, record.done), {"aim": self.aim}


# Under `constrain(..., tries=n)`, the log describes the images that were kept, of whichever try.


@dataclass
class Try:
    """One call of the pipeline."""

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

    def rows(self, total: int) -> slice:
        """Its part of `total` rows, which run over all frames of all the record's images."""
        each = total // self.count
        return slice(self.index * each, (self.index + 1) * each)


def merged(sources: Sequence[Source], target: Targets | None) -> _Record:
    """A record with one image from each source, over the steps that all of them took."""

    def pick(batches: Iterable[Tensor]) -> Tensor:
        return torch.cat([x[one.rows(len(x))] for one, x in zip(sources, batches, strict=True)])

    def pick_values(entries: Sequence[Entry]) -> Tensor:
        return pick(entry.values.T for entry in entries).T

    records, whole = [one.record.resolved() for one in sources], _Record(target=target)
    for same in zip(*(record.entries for record in records), strict=False):
        whole.entries.append(Entry(same[0].step, same[0].timestep, partial(pick_values, same)))
    for name in ("clean_estimate", "preview"):
        batches = [getattr(record, name) for record in records]
        if all(batch is not None for batch in batches):
            setattr(whole, name, pick(batches))
    passes = [record.done for record in records if record.done]
    if len(passes) == len(sources):
        pairs = zip(passes, sources, strict=True)
        whole.done = Pass.joined([(done, one.rows(len(done))) for done, one in pairs])
    return whole
