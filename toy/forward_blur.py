"""Forward replication from a block-constant image and from noise."""

from common import BLOCKS, forward, noise, panels, save, show

from diffusers_vdelta import BlockTarget, measure
from diffusers_vdelta.toy import block_image

figure, axes = panels(2, 4)
for row, (name, start) in zip(
    axes, {"blocks": block_image(pattern="random"), "noise": noise()}.items(), strict=True
):
    states = forward(start, 100)
    metrics = measure(states, BlockTarget.from_image(start, BLOCKS))
    for axis, n in zip(row, (0, 1, 100), strict=False):
        show(axis, states[n], f"{name}, n = {n}")
    row[3].semilogy(metrics.V.clamp_min(1e-16), label="V")
    row[3].semilogy(metrics.E_block.clamp_min(1e-16), label="E_block")
    row[3].set(xlabel="step", ylim=(1e-17, 1))
    row[3].legend()
    print(
        f"{name}: V {metrics.V[0]:.2g} to {metrics.V[-1]:.2g}, E_block {metrics.E_block.max():.1g}"
    )
save(figure, "forward_blur")
