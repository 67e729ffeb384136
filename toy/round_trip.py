"""Noise, forward to blocks, then reverse: block masses, within-block variances, histograms."""

import torch
from common import BLOCKS, NAMES, STYLES, forward, noise, panels, pipeline, save, show

from diffusers_vdelta.toy import compare

FORWARD, REVERSE = 100, 40
pipe = pipeline("random")
states = [x / x.sum() for x in forward(noise(), FORWARD)]
runs = compare(pipe, states[-1], REVERSE)
total = pipe.data.sum()


def by_block(p: torch.Tensor) -> torch.Tensor:
    """(..., H, W) to (..., blocks, pixels)."""
    p = p.unflatten(-1, (BLOCKS[1], -1)).unflatten(-3, (BLOCKS[0], -1))
    return p.transpose(-3, -2).flatten(-2).flatten(-3, -2)


figure, (images, plots) = panels(2, 4)
masses, variances, histograms, potential = plots
stages = {"noise": states[0], "blocks": states[-1]}
for colour, (name, run) in zip(("C0", "C1"), runs.items(), strict=True):
    path = by_block(torch.stack([*states[:-1], *run.states.values()]))
    masses.plot(path.sum(-1), STYLES[name], color=colour, linewidth=0.7)
    variances.semilogy((path * total).var(-1).mean(-1), STYLES[name], label=NAMES[name])
    potential.plot(range(FORWARD, FORWARD + REVERSE + 1), run.curves["V_delta"], STYLES[name])
    stages[NAMES[name]] = run.states[REVERSE]
for axis, (name, p) in zip(images, stages.items(), strict=True):
    show(axis, p * total, name)
    histograms.hist(by_block(p * total)[1], 40, range=(0, 1), histtype="step", log=True, label=name)
masses.set(title="block masses", xlabel="step")
variances.set(title="variance within blocks", xlabel="step")
histograms.set(title="histogram of one block", xlabel="intensity")
potential.set(title="V_δ in reverse", xlabel="step")
variances.legend()
histograms.legend(fontsize=8)
save(figure, "round_trip")
