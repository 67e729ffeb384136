"""What `vdelta score` reports of one image: its metrics, and the shares behind them."""

from dataclasses import dataclass

from torch import Tensor

from .._projection import Metrics
from .block.partitions import Blocks


@dataclass
class Reading:
    """One image against one band. Shares are (K, m), and brightness is the mean value."""

    metrics: Metrics
    w: Tensor
    w_ref: Tensor
    delta: Tensor
    brightness: float
    target_brightness: float | None = None  # None where exposure is free
    blocks: Blocks | None = None  # where the shares lie in the picture, if anywhere
    is_exposed: bool = True  # whether the brightness is the target's, as nearly as that asks
    has_tolerance: bool = False  # whether the target states how nearly
