"""Theorem 2: with a leak of order δ, V_δ before the projection is of order δ²."""

import numpy as np
import torch
from common import BLOCKS, panels, save

from diffusers_vdelta import BlockTarget, measure, project
from diffusers_vdelta.toy import block_image

data, deltas = block_image(pattern="random"), np.geomspace(1e-6, 3e-5, 7)


def v_delta_before(delta: float, leak: float) -> float:
    """Each step spreads the share `leak` of the mass evenly over the image."""
    target = BlockTarget.from_image(data, BLOCKS, delta)
    p = project(torch.ones_like(data), target)
    for _ in range(10):
        leaked = torch.lerp(p, p.mean(), leak)
        p = project(leaked, target)
    return measure(leaked, target).V_delta.item()


figure, axis = panels(1, 1)
figure.set_size_inches(5, 3.5)
for name, leaks in {"leak = 100 δ": 100 * deltas, "leak = 0.1": 0 * deltas + 0.1}.items():
    values = [v_delta_before(*pair) for pair in zip(deltas, leaks, strict=True)]
    slope = np.polyfit(np.log(deltas), np.log(values), 1)[0]
    axis.loglog(deltas, values, "o-", label=f"{name}: slope {slope:.2f}")
    print(f"{name}: slope {slope:.2f}")
axis.set(xlabel="δ", ylabel="V_δ before the projection")
axis.legend()
save(figure, "theorem2_scaling")
