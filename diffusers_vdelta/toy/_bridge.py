"""The coarse-grained Schrödinger bridge, and the paper's projection as a path to compare it with.

The reference chain R starts from p_0 and moves between pixels by the Gaussian blur G. The bridge is

    argmin KL(P ‖ R)   over path measures P with P_0 = p_0 and every P_n in the band.

Both paths here are Markov chains with kernels K_n(x, y) = G(x, y) h_n(y) / (G h_n)(x).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._files.images import as_tensor
from .._projection import solve
from .._targets.block.partition import Grid
from ._scheduler import blur_within_blocks, normalise


@dataclass
class MarkovPath:
    """A path measure over pixels, by its steps."""

    states: Tensor  # (steps + 1, H, W): the distributions P_n
    costs: Tensor  # (steps,): each step's part of KL(P ‖ R), in nats
    V_delta: Tensor  # (steps,): of G P_(n-1), where the blur alone would have led. P_n's is 0


def bridge(
    start: Tensor | np.ndarray,
    blocks: tuple[int, int] = (4, 4),
    delta: float = 0.01,
    sigma: float = 2.0,
    steps: int = 10,
    *,
    tolerance: float = 1e-8,
    max_sweeps: int = 20_000,
) -> MarkovPath:
    """The path nearest to the blur that keeps each block within `delta` of its mass in `start`.

    The optimum is R times a factor u_n(block) for each step. A sweep projects onto each step's band
    in turn, after taking that step's old factor out: Dykstra's method in KL. It stops when a sweep
    moves less than `tolerance` of the mass in all, so no block is further than that from its band.
    """
    problem = _Problem(start, blocks, delta, sigma, steps)
    factors, moved = [torch.ones_like(problem.start)] * steps, torch.inf
    for _ in range(max_sweeps + 1):
        futures = [torch.ones_like(problem.start)]  # E[the later factors | the pixel at step n]
        for factor in reversed(factors):
            futures.insert(0, problem.blur(factor * futures[0]))
        if moved < tolerance:
            return problem.path(
                [u * future for u, future in zip(factors, futures[1:], strict=True)]
            )
        past, moved = problem.start / futures[0], 0.0  # this holds P_0 to the start
        for n, future in enumerate(futures[1:]):
            past = problem.blur(past)
            old, factors[n] = factors[n], problem.gains(past * future)
            moved += ((factors[n] - old).abs() * past * future).sum().item()
            past = past * factors[n]
    raise _not_converged(max_sweeps, moved)


def project_each_step(
    start: Tensor | np.ndarray,
    blocks: tuple[int, int] = (4, 4),
    delta: float = 0.01,
    sigma: float = 2.0,
    steps: int = 10,
    *,
    tolerance: float = 1e-8,
    max_sweeps: int = 20_000,
) -> MarkovPath:
    """The paper's rule, p ← Π_δ(G p), as the cheapest path that has its distributions.

    The rule says where the mass is, not how it gets there. Sinkhorn's method finds that.
    """
    problem = _Problem(start, blocks, delta, sigma, steps)
    p, potentials = problem.start, []
    for _ in range(steps):
        blurred = problem.blur(p)
        wanted, h = blurred * problem.gains(blurred), torch.ones_like(p)
        for _ in range(max_sweeps + 1):
            reached = h * problem.blur(p / problem.blur(h))
            if (error := (reached - wanted).abs().sum().item()) < tolerance:
                break
            h = h * wanted / reached
        else:
            raise _not_converged(max_sweeps, error)
        p = reached
        potentials.append(h)
    return problem.path(potentials)


class _Problem:
    """The start p_0, the blur G and the band, which both paths share."""

    def __init__(
        self,
        start: Tensor | np.ndarray,
        blocks: tuple[int, int],
        delta: float,
        sigma: float,
        steps: int,
    ):
        image = as_tensor(start).to("cpu", torch.float64)
        if image.ndim != 2 or not (image.isfinite().all() and (image >= 0).all() and image.any()):
            raise ValueError("start must be an image (H, W) of non-negative numbers, not all zero.")
        if steps < 1 or not delta >= 0:
            raise ValueError(f"steps must be 1 or more, and delta 0 or more; got {steps}, {delta}.")
        blur_within_blocks(image, blocks, sigma)  # checks both
        self.start = normalise(image)
        # G is separable and symmetric: one matrix for the rows, and one for the columns.
        units = (torch.eye(n, dtype=torch.float64)[..., None] for n in image.shape)
        self._rows, self._columns = (blur_within_blocks(e, (1, 1), sigma)[..., 0] for e in units)
        self._labels = Grid.of(*blocks).at(image.shape[0], image.shape[1]).labels_in(slice(None))
        w_ref = self._masses(self.start)
        self._lower, self._upper = (w_ref - delta).clamp_min(0), w_ref + delta

    def _masses(self, p: Tensor) -> Tensor:
        return self._labels.flatten().bincount(p.flatten())

    def blur(self, p: Tensor) -> Tensor:
        return self._rows @ p @ self._columns

    def gains(self, p: Tensor) -> Tensor:
        """w*_j / w_j at each pixel: what the KL projection onto the band multiplies `p` by.

        Minimising KL(w* ‖ w), as the bridge does, gives the same w* as the paper's KL(w ‖ w*).
        """
        w = self._masses(p)
        return (solve(w / w.sum(), self._lower, self._upper) / w)[self._labels]

    def path(self, potentials: Sequence[Tensor]) -> MarkovPath:
        """The chain that has these h_n."""
        states, costs, distances = [self.start], [], []
        for h in potentials:
            p, scale = states[-1], self.blur(h)
            states.append(h * self.blur(p / scale))
            costs.append((states[-1] * h.log() - p * scale.log()).sum())
            distances.append(-(self.blur(p) * self.gains(self.blur(p)).log()).sum())
        return MarkovPath(
            torch.stack(states), torch.stack(costs), torch.stack(distances).clamp_min(0)
        )


def _not_converged(sweeps: int, error: float) -> RuntimeError:
    return RuntimeError(
        f"After {sweeps} sweeps the masses are still off by {error:.1e}. Use more max_sweeps, or a "
        "larger tolerance, delta or sigma."
    )
