"""The metrics of a run, kept on the device until someone reads them."""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._io.files import PathLike, strict_json, write_csv, write_text
from .._maths.metrics import Metrics, Note
from .._warnings import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METRICS = Metrics._fields[:4]
_VALUES = [f"{name}_{when}" for when in ("before", "after") for name in METRICS]
COLUMNS = ["step", "timestep", "image", *_VALUES]


def _stack(before: Metrics, after: Metrics) -> Tensor:
    return torch.stack([*before[:4], *after[:4]])


class _Entry:
    """One step. Its values may be worked out only when they are first read."""

    def __init__(self, step: int, timestep: Any, values: Tensor | Note):
        self.step, self.timestep, self._values = step, timestep, values

    @property
    def values(self) -> Tensor:
        """(8, images), in the order of `_VALUES`."""
        if not isinstance(self._values, Tensor):
            self._values = _stack(*self._values())
        return self._values

    def __iter__(self) -> Iterator[Any]:
        return iter((self.step, self.timestep, self.values))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Entry, tuple(self)


class VDeltaLog:
    """A row for each step and image, as a dict: `step`, `timestep`, `image`, and `V`, `V_delta`,
    `E_block` and `max_deviation`, each with the suffixes `_before` and `_after` the projection.
    """

    def __init__(self) -> None:
        self._entries: list[_Entry] = []

    @classmethod
    def _from_rows(cls, rows: Iterable[dict[str, str]]) -> "VDeltaLog":
        """From the rows of CSV files that hold the same steps."""
        log, steps = cls(), dict[tuple[int, float], list[list[float]]]()
        for row in rows:
            key = (int(row["step"]), float(row["timestep"]))
            steps.setdefault(key, []).append([float(row[name]) for name in _VALUES])
        log._entries = [_Entry(*key, torch.tensor(values).T) for key, values in steps.items()]
        return log

    def _add(self, step: int, timestep: Any, before: Metrics, after: Metrics) -> None:
        self._entries.append(_Entry(step, timestep, _stack(before, after)))

    def _add_note(self, step: int, timestep: Any, note: Note) -> None:
        self._entries.append(_Entry(step, timestep, note))

    def _amend(self, before: Metrics, after: Metrics) -> None:
        """Let the last step end with the images that were returned, given as the pixel pass found
        and left them. A video may have more of those than it has latent frames."""
        if self._entries:
            step, timestep, values = self._entries[-1]
            returned = _stack(before, after).to(values)
            if returned.shape == values.shape:
                returned[:4] = values[:4]
            self._entries[-1] = _Entry(step, timestep, returned)

    def _note_pass(self, target: Any, x: Tensor, y: Tensor) -> None:
        """The pixel pass turned the images `x` into `y`. Call it for each chunk, in order."""

    def _follow(self, other: "VDeltaLog") -> None:
        self._entries = other._entries

    def _report_nan(self) -> set[int]:
        """Warn of images that hold NaN, with the step at which it began, and return them."""
        broken = torch.stack([entry.values[2] for entry in self._entries]).isnan().cpu()
        images = broken.any(0).nonzero().flatten().tolist()
        for image in images:
            step = self._entries[int(broken[:, image].nonzero()[0])].step
            warn(
                f"The model gave NaN at step {step}, in image {image}; that image is lost, and "
                "the others are not affected. If the model runs in float16, try float32."
            )
        return set(images)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for step, timestep, values in self._entries:
            t = timestep.max().item() if hasattr(timestep, "item") else timestep  # may be per image
            for image, row in enumerate(values.T.tolist()):
                yield dict(zip(COLUMNS, [step, t, image, *row], strict=True))

    def __len__(self) -> int:
        return sum(entry.values.shape[1] for entry in self._entries)

    @property
    def rows(self) -> list[dict[str, Any]]:
        return list(self)

    def to_csv(self, path: PathLike) -> None:
        write_csv(path, COLUMNS, self)

    def to_jsonl(self, path: PathLike) -> None:
        """One JSON object a line. JSON has no NaN or infinity, so those become null."""
        write_text(path, "".join(strict_json(row) + "\n" for row in self))

    def to_tracker(self, accelerator: Any) -> None:
        """Send each step's means over the images to the trackers of an `accelerate.Accelerator`."""
        for step, _, values in self._entries:
            means = zip(_VALUES, values.mean(1).tolist(), strict=True)
            accelerator.log({f"vdelta/{k}": v for k, v in means if math.isfinite(v)}, step=step)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """V, V_δ and E_block against the step: the mean over images, and their range."""
        from .figures import metric_axes, save

        if not self._entries:
            raise ValueError("The log is empty. Run the pipeline first, then read its log.")
        steps = [entry.step for entry in self._entries]
        values = torch.stack([entry.values for entry in self._entries]).cpu().numpy()
        figure, axes = metric_axes()
        for i, axis in enumerate(axes):
            for when, curve in (("before", values[:, i]), ("after", values[:, 4 + i])):
                style = "-" if when == "before" else "--"
                axis.plot(steps, curve.mean(1), style, label=f"{when} the projection")
                axis.fill_between(steps, curve.min(1), curve.max(1), alpha=0.15)
        axes[0].legend()
        if path is not None:
            save(figure, path)
        return figure
