"""The paper's kernels: the forward blur, and the two reverse kernels as a scheduler.

A saved `ToyPipeline` names this module, so `ToyScheduler` must stay in it.
"""

import math

import torch
from diffusers import ConfigMixin, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from .._diffusers.schedulers import describe_scheduler
from .._targets.block.partition import Grid
from .._targets.checks import check_choice

_FLOOR = 1e-12
_MAX_SIGMA = 256


class ToyScheduler(SchedulerMixin, ConfigMixin):
    """Steps a distribution p of shape (B, 1, H, W). G is a Gaussian blur of width `sigma`.

    - `kernel="geometric"`: p ← G(p^(1-β) q^β), where the data image q is the model's output.
    - `kernel="unsharp"`: p ← p + α(p - Gp).

    `noise` then multiplies each pixel by 1 + noise·N(0, 1). Every result is normalised.
    """

    order = 1
    init_noise_sigma = 1.0

    @register_to_config
    def __init__(
        self,
        kernel: str = "geometric",
        beta: float = 0.05,
        sigma: float = 0.5,
        alpha: float = 0.1,
        noise: float = 0.0,
    ):
        check_choice("kernel", kernel, ("geometric", "unsharp"))
        _check_sigma(sigma)
        if not 0 <= beta <= 1:
            raise ValueError(f"beta must be from 0 to 1, got {beta}.")
        for name, value in (("alpha", alpha), ("noise", noise)):
            if not 0 <= value < math.inf:
                raise ValueError(f"{name} must be finite and zero or more, got {value}.")
        self.timesteps, self.step_index = torch.arange(0), 0

    def set_timesteps(
        self, num_inference_steps: int, device: torch.device | str | None = None
    ) -> None:
        if num_inference_steps < 1:
            raise ValueError(f"There must be at least one step, got {num_inference_steps}.")
        self.timesteps, self.step_index = torch.arange(num_inference_steps, 0, -1, device=device), 0

    def step(
        self,
        model_output: Tensor,
        timestep: int | Tensor,
        sample: Tensor,
        generator: torch.Generator | list[torch.Generator] | None = None,
        return_dict: bool = True,
    ) -> SchedulerOutput | tuple[Tensor]:
        config = self.config
        if config.kernel == "geometric":
            p = normalise(sample ** (1 - config.beta) * model_output**config.beta)
            p = blur_within_blocks(p, (1, 1), config.sigma)
        else:
            p = sample + config.alpha * (sample - blur_within_blocks(sample, (1, 1), config.sigma))
        if config.noise:
            p = p * (1 + config.noise * randn_tensor(p.shape, generator, p.device, p.dtype))
        self.step_index += 1
        return SchedulerOutput(normalise(p)) if return_dict else (normalise(p),)


# The state is a distribution with no noise in it.
describe_scheduler(
    ToyScheduler,
    levels=lambda scheduler, i: (1.0, 0.0),
    prediction=lambda scheduler, sample, *_: sample,
    holds_mass=True,
)


def blur_within_blocks(x: Tensor, blocks: tuple[int, int], sigma: float) -> Tensor:
    """One step of forward replication on (..., H, W): a Gaussian of radius int(4σ + 0.5).

    It is mirrored at each block's edges, with the edge pixel repeated. That makes the kernel
    doubly stochastic, so it keeps block means exactly. One block blurs the whole image.
    """
    _check_sigma(sigma)
    Grid.of(*blocks).at(x.shape[-2], x.shape[-1], torch.device("cpu"))  # checks that they fit
    radius = int(4 * sigma + 0.5)
    if radius == 0:
        return x.clone()
    offsets = torch.arange(-radius, radius + 1)
    weights = (-0.5 * (offsets.double() / sigma) ** 2).softmax(0).tolist()
    for count in blocks:
        edges = torch.arange(count + 1) * x.shape[-2] // count
        start, length = (v.repeat_interleave(edges.diff()) for v in (edges[:-1], edges.diff()))
        place = (torch.arange(x.shape[-2]) - start + offsets[:, None]) % (2 * length)
        sources = (start + torch.minimum(place, 2 * length - 1 - place)).to(x.device)
        blurred = torch.zeros_like(x)
        for weight, source in zip(weights, sources, strict=True):
            blurred.add_(x.index_select(-2, source), alpha=weight)
        x = blurred.transpose(-2, -1).contiguous()
    return x


def normalise(x: Tensor) -> Tensor:
    """Each image of (..., H, W) as a strictly positive distribution."""
    x = x.clamp_min(_FLOOR)
    return x / x.sum((-2, -1), keepdim=True)


def _check_sigma(sigma: float) -> None:
    if not 0 <= sigma <= _MAX_SIGMA:
        raise ValueError(f"sigma must be from 0 to {_MAX_SIGMA} pixels, got {sigma}.")
