"""The linear map between two clouds of colours."""

import torch
from torch import Tensor


def power(matrix: Tensor, exponent: float) -> Tensor:
    """Of symmetric matrices."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp_min(1e-12)[..., None, :] ** exponent @ axes.mT


def transport(covariance: Tensor, wanted: Tensor) -> Tensor:
    """The map from one covariance to the other that moves points least (Monge-Kantorovich)."""
    root, inverse = power(covariance, 0.5), power(covariance, -0.5)
    return inverse @ power(root @ wanted @ root, 0.5) @ inverse
