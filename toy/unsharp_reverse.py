"""Reverse from the blurred data image, with the unsharp kernel and a small perturbation."""

from common import NAMES, STYLES, panels, pipeline, save, show

from diffusers_vdelta.toy import blur_within_blocks, compare

pipe = pipeline("random", kernel="unsharp", sigma=1.0, alpha=0.1, noise=0.002)
# Blurred within its blocks the data image would not change, so the blur spans the whole image.
start = blur_within_blocks(pipe.data, (1, 1), 3.0)
runs = compare(pipe, start, steps=40, delta=0.001)

figure, (images, curves) = panels(2, 4)
show(images[0], pipe.data, "data")
show(images[1], start, "blurred")
for axis, (name, run) in zip(images[2:], runs.items(), strict=True):
    show(axis, run.states[40] * pipe.data.sum(), f"{NAMES[name]}, n = 40")
    for plot, (metric, curve) in zip(curves, run.curves.items(), strict=True):
        plot.plot(curve, STYLES[name], label=NAMES[name])
        plot.set(title=metric, xlabel="step")
    print(NAMES[name], {metric: round(curve[-1], 4) for metric, curve in run.curves.items()})
curves[0].legend()
save(figure, "unsharp_reverse")
