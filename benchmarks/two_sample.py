"""A paired test of whether two sets of feature vectors come from one distribution."""

import torch
from torch import Tensor


def mmd_test(a: Tensor, b: Tensor, draws: int = 10_000) -> tuple[float, float]:
    """The squared maximum mean discrepancy of features (N, D), and its p-value.

    The kernel is a Gaussian as wide as the median distance. Row i of `a` may depend on row i of
    `b`: such pairs are left out of the sum, and the null distribution swaps them at random.
    """
    n, both = len(a), torch.cat([a, b]).double()
    kernel = (-torch.cdist(both, both).square() / (2 * torch.pdist(both).median() ** 2)).exp()
    terms = (kernel[:n, :n] + kernel[n:, n:] - kernel[:n, n:] - kernel[n:, :n]).fill_diagonal_(0)
    signs = torch.randn(draws, n, generator=torch.Generator().manual_seed(0)).sign().double()
    null = ((signs @ terms) * signs).sum(1)
    return terms.sum().item() / (n * (n - 1)), (null >= terms.sum()).double().mean().item()
