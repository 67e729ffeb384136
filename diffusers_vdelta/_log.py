"""`VDeltaLog`: the metrics of a run, step by step.

A run writes a `Record`, and a log shows one. So the logs of a scheduler, of `constrain` and of a
callback can all show the same run, live.

Logging must not slow a run down: a step's metrics are worked out only when someone reads them, and
Matplotlib is imported only when something is drawn.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._device import upload
from ._files.writing import PathLike, strict_json, write_csv, write_text
from ._projection import Metrics, Note
from ._targets.binding import NO_TARGET, as_list
from ._targets.report import PixelPass
from ._targets.target import Targets
from ._warnings import gathered, name_images, warn

if TYPE_CHECKING:
    from accelerate import Accelerator
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ._plots import Curves

METRICS = Metrics._fields[:4]  # V, V_delta, E_block, max_deviation
_VALUES = [f"{name}_{when}" for when in ("before", "after") for name in METRICS]
_VALUES += ["pass_change", "pass_clipped"]
COLUMNS = ["step", "timestep", "image", *_VALUES]

Timestep = Tensor | float


class VDeltaLog:
    """A row for each step and image, as a dict: `step`, `timestep`, `image`; `V`, `V_delta`,
    `E_block` and `max_deviation`, each with the suffixes `_before` and `_after` the projection;
    and `pass_change` and `pass_clipped`, which are 0 but for the last step's pixel pass.
    """

    def __init__(self) -> None:
        self._record = Record()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for entry in self._record.resolved().entries:
            timestep = as_number(entry.timestep)
            for image, values in enumerate(entry.rows.tolist()):
                yield dict(zip(COLUMNS, [entry.step, timestep, image, *values], strict=True))

    def __len__(self) -> int:
        return sum(len(entry.rows) for entry in self._record.resolved().entries)

    def __repr__(self) -> str:
        entries = self._record.resolved().entries
        if not entries:
            return "VDeltaLog(empty)"
        first, last, aim = entries[0], entries[-1], self._record.aim
        shown = [f"steps={len(entries)}", f"images={len(last.rows)}"]
        if not last.rows.is_meta:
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
        entries = self._record.resolved().entries
        for entry in entries if step is None else entries[-1:]:
            means = zip(_VALUES, self._record.aim.held(entry.rows).mean(0).tolist(), strict=True)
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
        if record.pixel_pass is None:
            raise ValueError(
                "This log has seen no finished image. Run the pipeline inside constrain(pipe, "
                'target), with a target on pixels and neither mode="observe" nor '
                'output_type="latent".'
            )
        worst = record.entries[-1]["max_deviation_after"].tolist() if record.entries else []
        return save(draw_sheet(record.pixel_pass, worst), path)

    def _curves(self, name: str) -> "Curves":
        from ._plots import Curves

        entries, aim = self._record.resolved().entries, self._record.aim
        if not entries:
            raise ValueError(f"{name} is empty. Run the pipeline first, then read its log.")
        return Curves({entry.step: aim.held(entry.rows) for entry in entries}, aim.text, aim.bound)


# What a run writes


@dataclass
class Record:
    """The data of one run. The *pixel pass* is the last correction, of the finished pictures."""

    target: Targets | None = None
    images: int | None = None  # or clips, in the batch
    entries: "list[Entry]" = field(default_factory=list)
    pixel_pass: PixelPass | None = None
    clean_estimate: Tensor | None = None
    preview: Tensor | None = None
    ending: "Record | None" = None  # another record of the run, whose last step stands for ours
    _distances: Tensor | None = None

    def add(self, step: int, timestep: Timestep, note: Note) -> None:
        """A step that is taken again replaces its earlier rows, and their pixel pass."""
        if self.entries and self.entries[-1].step == step:
            self.entries.pop()
            self.pixel_pass = None
        self.entries.append(Entry(step, timestep, lambda: as_rows(*note())))

    @gathered()  # so that the record is complete, even if a warning is an error
    def add_pass(self, pixel_pass: PixelPass) -> None:
        """Put a pixel pass in the last step's rows. It warns if it did most of the work."""
        earlier, self.pixel_pass = self.pixel_pass, pixel_pass
        pixel_pass.end(earlier)
        if self.entries and len((last := self.entries[-1]).rows) == len(pixel_pass):
            change_and_clipped = upload(pixel_pass.values[:2].T, last.rows)
            last.rows = torch.cat([last.rows[:, :-2], change_and_clipped], 1)

    def add_returned(self, before: Metrics, after: Metrics, pixel_pass: PixelPass) -> None:
        """Make the last step describe the returned images, which were measured before and after
        their pixel pass. A video may have more of those than it has latent frames."""
        distances = before.V_delta
        if self.pixel_pass and len(self.pixel_pass) == len(distances):  # the last step was one too
            distances = distances.maximum(upload(self.distances(), distances))
        _, _, brightness = pixel_pass.values
        is_black = upload(brightness, distances) == 0  # such an image has no shares, and no V_δ
        self._distances = distances.masked_fill(is_black & ~before.in_band, math.inf)
        if self.entries:
            last = self.entries[-1]
            rows = upload(as_rows(before, after), last.rows)
            if len(rows) == len(last.rows):  # "before" stays that of the step itself
                rows[:, : len(METRICS)] = last.rows[:, : len(METRICS)]
            last.rows = rows
        self.add_pass(pixel_pass)

    def add_observed(self, metrics: Metrics) -> None:
        """`add_returned` for images that get no pixel pass."""
        if self.entries:
            self.entries[-1].rows = as_rows(metrics, metrics)

    def distances(self) -> Tensor:
        """V_δ of each row of the last step before any pixel pass; one zero if none was measured."""
        if self._distances is not None:
            return self._distances
        return self.entries[-1]["V_delta_before"] if self.entries else torch.zeros(1)

    @gathered()
    def report_nan(self) -> set[int]:
        """Warn of images that end as NaN, with the step at which it began, and return them."""
        last = self.entries[-1]["E_block_before"]
        images, starts = last.isnan().nonzero().flatten().tolist(), defaultdict(list)
        if images and self.preview is not None and not self.preview.isnan().any():
            return set()  # the target gave it, and has said so
        for image in images:  # earlier steps of a video have a row for each latent frame
            rows = ((entry.step, entry["E_block_before"]) for entry in self.entries)
            first = next(step for step, row in rows if row[image * len(row) // len(last)].isnan())
            starts[first].append(image)
        for step, lost in starts.items():
            warn(
                f"The model gave NaN at step {step}, in {name_images(lost)}; that much is lost, "
                "and other images are not affected. If the model runs in float16, try float32."
            )
        return set(images)

    def resolved(self) -> "Record":
        """This record as a log shows it: with the last step and the pixel pass of its `ending`."""
        if not (self.ending and self.ending.entries):
            return self
        *earlier, last = self.entries
        entries = [*earlier, Entry(last.step, last.timestep, self.ending.entries[-1].rows)]
        return replace(self, entries=entries, pixel_pass=self.ending.pixel_pass, ending=None)

    @cached_property
    def aim(self) -> "_Aim":
        if self.target is None:
            return _Aim()
        targets = as_list(self.target)
        held = [one for one in targets if one is not NO_TARGET]
        text = repr(targets[0] if len({*targets}) == 1 else targets)
        bound = max((one._error_bound() for one in held), default=math.nan)
        return _Aim(text, bound, tuple(one is not NO_TARGET or not held for one in targets))

    def __reduce__(self) -> tuple[object, ...]:
        shown = self.resolved()
        return Record, (None, None, shown.entries, shown.pixel_pass), {"aim": self.aim}


class _Aim(NamedTuple):
    """What a log shows of its target. Unlike some targets, it can be pickled."""

    text: str = ""
    bound: float = math.nan  # mδ; of a list, the largest
    has_target: tuple[bool, ...] = (True,)  # for each image or clip, or for all

    def held(self, rows: Tensor) -> Tensor:
        """`rows` on the host, without those of images that have no target."""
        frames = len(rows) // len(self.has_target)
        return rows.cpu()[torch.tensor(self.has_target).repeat_interleave(frames)]


class Entry:
    """One step. If it is given a function for its rows, that is called when they are read."""

    def __init__(self, step: int, timestep: Timestep, rows: Tensor | Callable[[], Tensor]):
        self.step, self.timestep, self._given = step, timestep, rows

    @cached_property
    def rows(self) -> Tensor:
        """(images, 10), in the order of `_VALUES`."""
        if not isinstance(self._given, Tensor):
            self._given = self._given()  # which lets go of the function's tensors
        return self._given

    def __getitem__(self, column: str) -> Tensor:
        return self.rows[:, _VALUES.index(column)]

    def __reduce__(self) -> tuple[object, ...]:
        return Entry, (self.step, self.timestep, self.rows)


def as_rows(before: Metrics, after: Metrics) -> Tensor:
    """The rows of an `Entry`, with zeros for the pixel pass."""
    return pad(torch.stack([*before[: len(METRICS)], *after[: len(METRICS)]], 1), (0, 2))


def as_number(timestep: Timestep) -> float:
    """Some pipelines have a timestep for each image or token. The largest stands for them."""
    return timestep.max().item() if hasattr(timestep, "max") else timestep


def from_csv(rows: Iterable[Mapping[str, str]], target: Targets | None = None) -> VDeltaLog:
    """From the rows of CSV files that hold the same steps. Old files lack the pixel pass."""
    log, steps = VDeltaLog(), defaultdict(list)
    for row in rows:
        values = [float(row[name]) for name in _VALUES[:-2]]
        values += [float(row.get(name) or 0) for name in _VALUES[-2:]]
        steps[int(row["step"]), float(row["timestep"])].append(values)
    log._record = Record(target, None, [Entry(*key, torch.tensor(steps[key])) for key in steps])
    return log


# Under `constrain(..., tries=n)`, the log describes the images that were kept, of whichever try.


@dataclass
class Try:
    """One call of the pipeline."""

    images: Sequence[int] | None  # those of the batch that it samples; None for all
    logs: set[VDeltaLog] = field(default_factory=set)  # those that show it

    def narrow(self, target: Targets) -> Targets:
        """The targets of those images."""
        if self.images is None or not isinstance(target, Sequence):
            return target
        return tuple(target[i] for i in self.images)


CURRENT_TRY = ContextVar[Try | None]("try", default=None)
