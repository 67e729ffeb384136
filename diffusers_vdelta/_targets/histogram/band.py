"""The admissible histograms of a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .counts import bin_matrix
from .reference import Reference

SLACK = 1e-7  # for the rounding of shares: less than one pixel in ten million


class HistogramBand:
    """Tensors are float64 on the CPU, for N images (or 1 for all), K rows and m bins."""

    def __init__(self, references: Sequence[Reference], channels: int):
        # Unless the image is RGB, each of its channels is held to the reference's grey.
        rows = [0, 1, 2, 3] if channels == 3 else [4] * channels
        self.to_bins = bin_matrix(references[0].bins)  # (256, m)
        self.levels = torch.stack([one.levels[rows] for one in references])  # (N, K, 256)
        self.w_ref = self.levels @ self.to_bins  # (N, K, m)
        self.delta = torch.stack([one.delta for one in references])[:, None]  # (N, 1, m)
        self.covariance = torch.stack([one.covariance for one in references])  # (N, 3, 3)


def excess(deviation: Tensor, delta: Tensor) -> Tensor:
    """(N,): the largest deviation of each image in units of δ. At most 1 is in the band."""
    return (deviation.abs() / (delta + SLACK)).amax((1, 2))


def strength(ratio: Tensor) -> Tensor:
    """How far to go towards the reference itself: not at all within δ, and all the way from 2δ.

    So the correction has no jump at the edge of the band, which would flicker in a video.
    """
    return (ratio - 1).clamp(0, 1)
