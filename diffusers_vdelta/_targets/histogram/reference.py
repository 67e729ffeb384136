"""The numbers of a `HistogramTarget`, and their saved form, which docs/formats.md describes."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from ..._files.images import Strips
from ..checks import DEFAULT_TOLERANCE, check_delta, numbers, split_delta
from ..mask import Mask, measured_pixels
from ..storage import Fields, check_fields
from .counts import LEVELS, ROWS, STRIP, quick_counts
from .thumbnail import Thumbnail

_FINEST = 0.0025  # default δ: the pixels of one colour are often this many, and cannot be parted


@dataclass(frozen=True, eq=False)
class Reference:
    """Tensors are float64 on the CPU."""

    levels: Tensor  # (5, 256) the share of each level, in the rows `ROWS`
    covariance: Tensor  # (3, 3) of the channels, in grey levels squared
    delta: Tensor  # (bins,)
    ignore: Mask | None
    thumbnail: Thumbnail | None = None  # if the numbers are those of one picture

    @property
    def bins(self) -> int:
        return len(self.delta)

    @classmethod
    def of(
        cls, sources: Iterable[Strips], delta: Tensor, ignore: Mask | None, skips_transparent: bool
    ) -> "Reference":
        """Every image counts the same, whatever its size."""
        levels, moments = torch.zeros(5, LEVELS).double(), torch.zeros(4, 4).double()
        thumbnail = None
        for source in sources:
            if source.shape[1] not in (1, 3):
                raise ValueError(
                    f"A histogram is taken from grey or RGB images, not {source.shape[1]} channels."
                )
            if ignore is not None:
                ignore.check_fits(*source.size)
            for images, measured in _measured(source, ignore, skips_transparent):
                pixels = math.prod(source.size) if measured is None else int(measured.sum())
                is_only = source.shape[0] == 1 and not moments[3, 3]
                thumbnail = Thumbnail.of(source, source.size, measured) if is_only else None
                for top, x in source:
                    x = x[images].detach().cpu()
                    colours = (x * 255).round_().expand(-1, 3, -1, -1).flatten(2)
                    if measured is not None:
                        colours = colours[..., measured[top : top + x.shape[2]].flatten()]
                    counts = [quick_counts(colours), quick_counts(colours.mean(1, True))]
                    levels += torch.cat(counts, 1).sum(0).double() / pixels
                    for strip in colours.split(STRIP, 2):
                        padded = torch.nn.functional.pad(strip, (0, 0, 0, 1), value=1).double()
                        moments += (padded @ padded.mT).sum(0) / pixels
        if not moments[3, 3]:
            raise ValueError(
                "There are no images to take the reference from, or no visible pixels."
            )
        levels, moments = levels / moments[3, 3], moments / moments[3, 3]
        covariance = moments[:3, :3] - moments[3, :3].outer(moments[3, :3])
        return cls(levels, covariance, delta, ignore, thumbnail)

    def to_fields(self) -> Fields:
        same = (self.delta == self.delta[0]).all()
        return {
            "bins": self.bins,
            "delta": (self.delta[0] if same else self.delta).tolist(),
            "levels": dict(zip(ROWS, self.levels.tolist(), strict=True)),
            "covariance": self.covariance.tolist(),
            "ignore": self.ignore and self.ignore.to_json(),
        } | ({"thumbnail": self.thumbnail.to_json()} if self.thumbnail else {"version": 1})

    @classmethod
    def from_fields(cls, data: Fields) -> "Reference":
        more = ["thumbnail"] * (data.get("version", 1) > 1)
        check_fields(data, ["bins", "delta", "levels", "covariance", "ignore", *more])
        thumbnail = Thumbnail.from_json(data["thumbnail"]) if more else None
        rows = data["levels"]
        named = isinstance(rows, dict) and rows.keys() == set(ROWS)
        levels = numbers([rows[name] for name in ROWS] if named else [], '"levels"')
        if levels.shape != (len(ROWS), LEVELS) or not (
            levels.min() >= 0 and ((levels.sum(-1) - 1).abs() < 1e-6).all()
        ):
            raise ValueError(
                f'"levels" must have {LEVELS} shares that sum to one for each of {", ".join(ROWS)}.'
            )
        covariance = numbers(data["covariance"], '"covariance"')
        if covariance.shape != (3, 3) or not (
            covariance.isfinite().all() and covariance.diagonal().min() > -1e-6
        ):
            raise ValueError('"covariance" must be 3 rows of 3 numbers, with no negative variance.')
        ignore = None if data["ignore"] is None else Mask.from_json(data["ignore"])
        return cls(levels, covariance, tolerance(data["bins"], data["delta"]), ignore, thumbnail)


def _measured(
    source: Strips, ignore: Mask | None, skips_transparent: bool
) -> Iterator[tuple[slice, Tensor | None]]:
    """Images of `source`, with the pixels that count in them."""
    masks = Mask.transparent(source.alpha if skips_transparent else None)
    for i, mask in enumerate(masks):
        if not (mask and mask.ignored.all()):
            images = slice(i, i + 1) if len(masks) > 1 else slice(None)
            yield images, measured_pixels(source.size, ignore, mask)


def tolerance(bins: object, delta: object) -> Tensor:
    """δ for each bin, from the arguments of those names."""
    if isinstance(bins, bool) or not isinstance(bins, Integral) or int(bins) < 2:
        raise ValueError(f"bins must be a whole number from 2 to {LEVELS}, got {bins!r}.")
    if (bins := int(bins)) > LEVELS:
        raise ValueError(
            f"bins={bins} is more than the {LEVELS} levels that 8 bits hold. Use at most {LEVELS}."
        )
    if isinstance(delta, str) and delta.strip().endswith("%"):
        delta = split_delta(delta)[1] / bins  # of a typical bin: many of a picture's own are empty
    values = numbers(max(DEFAULT_TOLERANCE / bins, _FINEST) if delta is None else delta, "delta")
    if values.shape not in ((), (bins,)):
        raise ValueError(
            f"delta must be one number or one for each of the {bins} bins, got shape "
            f"{tuple(values.shape)}."
        )
    return check_delta(values.expand(bins))
