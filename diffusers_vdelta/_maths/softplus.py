"""The mass of a signed latent: softplus(z) = log(1 + e^z), which is positive and invertible."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

_LEAST = 1e-12


def to_mass(z: Tensor) -> Tensor:
    return softplus(z).clamp_min(_LEAST)


def from_mass(p: Tensor) -> Tensor:
    p = p.clamp_min(_LEAST)
    return p + torch.log(-torch.expm1(-p))
