"""The paper's experiment on a DDPM: one seed, sampled with and without the projection.

    python examples/compare_runs.py                           # the embedded model, offline
    python examples/compare_runs.py google/ddpm-cifar10-32    # a Hub id, or a folder

It saves curves.png, and pictures.png with the stock pictures above the projected ones.
"""

import argparse

import torch
from diffusers import DDPMPipeline
from diffusers.utils import make_image_grid

from diffusers_vdelta import BlockTarget, VDeltaScheduler, embedded_pipeline, measure

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("model", nargs="?", help="a DDPM checkpoint (default: the embedded model)")
parser.add_argument("--reference", help="a picture whose layout to hold")
parser.add_argument("--steps", type=int, help="default: 100, or 25 for the embedded model")
parser.add_argument("--count", type=int, default=8, help="pictures in each run")
parser.add_argument("--device", default="cpu")
args = parser.parse_args()

if args.model:
    pipe, steps = DDPMPipeline.from_pretrained(args.model), args.steps or 100
    target = BlockTarget.from_masses([[5], [4], [2], [2]], brightness=0.55)  # a bright sky
else:
    pipe, steps = embedded_pipeline(), args.steps or 25
    light = [[2, 3, 3, 2], [1, 3, 3, 1], [0, 3, 3, 0], [0, 3, 3, 0]]  # a T
    target = BlockTarget.from_masses(light, brightness=0.35)
if args.reference:
    target = BlockTarget.from_image(args.reference)
pipe.to(args.device)

images, logs = {}, {}
for name, mode in (("stock", "observe"), ("projected", "signal")):
    pipe.scheduler = VDeltaScheduler.wrap(pipe.scheduler, target, mode)
    images[name] = pipe(args.count, torch.manual_seed(0), steps).images
    logs[name] = pipe.scheduler.log
    print(f"{name}, in the band:", measure(images[name], target).in_band.tolist())

logs["projected"].plot("curves.png", compare={"stock": logs["stock"]})
pictures = images["stock"] + images["projected"]
zoom = max(1, 96 // pictures[0].height)
pictures = [one.resize((zoom * one.width, zoom * one.height)) for one in pictures]
make_image_grid(pictures, rows=2, cols=args.count).save("pictures.png")
