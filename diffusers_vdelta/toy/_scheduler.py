"""The paper's two reverse kernels as a scheduler."""

import math

import torch
from diffusers import ConfigMixin, SchedulerMixin
from diffusers.configuration_utils import register_to_config
from diffusers.schedulers.scheduling_utils import SchedulerOutput
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from .._diffusers.schedulers import describe_scheduler
from .._targets.checks import check_choice
from ._images import blur_within_blocks, check_sigma, normalise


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
        check_sigma(sigma)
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
