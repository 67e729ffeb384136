"""`histogram & blocks`."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from ..block.target import BlockTarget
from ..histogram.constraint import HistogramConstraint
from ..histogram.target import HistogramTarget
from ..stored import StoredTarget
from ..target import Constraint
from .constraint import JointConstraint

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class JointTarget(StoredTarget):
    """The images that are in the band of both `histogram` and `blocks`. Immutable."""

    __slots__ = ("blocks", "histogram")
    histogram: HistogramTarget
    blocks: BlockTarget
    _FORMAT = "diffusers-vdelta joint target"
    _FIELDS: ClassVar = {"histogram", "blocks"}

    def __init__(self, histogram: Any, blocks: Any):
        if not (isinstance(histogram, HistogramTarget) and isinstance(blocks, BlockTarget)):
            raise TypeError(
                f"& joins one HistogramTarget and one BlockTarget, got {type(histogram).__name__} "
                f"and {type(blocks).__name__}. For a clip, join them in each keyframe."
            )
        if blocks._latent:
            raise ValueError(
                "A HistogramTarget is on pixels, and cannot be joined with a target on latents. "
                "Make the blocks with BlockTarget.from_image."
            )
        object.__setattr__(self, "histogram", histogram)
        object.__setattr__(self, "blocks", blocks)

    @property
    def _group(self) -> Hashable:
        return self.histogram._group

    @classmethod
    def _bind(cls, targets: Sequence["JointTarget"], x: Tensor, frames: int) -> Constraint:
        histogram = HistogramTarget._bind([one.histogram for one in targets], x, frames)
        assert isinstance(histogram, HistogramConstraint)
        return JointConstraint(
            histogram, BlockTarget._bind([one.blocks for one in targets], x, frames)
        )

    def _to_fields(self) -> dict[str, Any]:
        return {"histogram": self.histogram._to_dict(), "blocks": self.blocks._to_dict()}

    @classmethod
    def _from_fields(cls, data: dict[str, Any]) -> "JointTarget":
        from ..kinds import from_dict  # which imports this module

        return cls(from_dict(data["histogram"]), from_dict(data["blocks"]))

    def _draw(self, axis: "Axes") -> None:
        for part, own in zip((self.histogram, self.blocks), _halves(axis), strict=True):
            part._draw(own)

    def _draw_deviation(self, axis: "Axes", x: Tensor) -> None:
        for part, own in zip((self.histogram, self.blocks), _halves(axis), strict=True):
            part._draw_deviation(own, x)

    def __repr__(self) -> str:
        return f"{self.histogram!r} & {self.blocks!r}"


def _halves(axis: "Axes") -> list["Axes"]:
    axis.set_axis_off()
    return [axis.inset_axes((0, bottom, 1, 0.4)) for bottom in (0.6, 0)]
