"""Stable Diffusion with the light in the top left: python stable_diffusion.py [MODEL]"""

import sys

import torch
from diffusers import DiffusionPipeline

from diffusers_vdelta import BlockTarget, constrain, measure

model = sys.argv[1] if len(sys.argv) > 1 else "stable-diffusion-v1-5/stable-diffusion-v1-5"
pipe = DiffusionPipeline.from_pretrained(model).to("cuda" if torch.cuda.is_available() else "cpu")
target = BlockTarget.from_masses([[6, 4, 2], [4, 3, 2], [2, 2, 1]], delta=0.005, brightness=0.35)

with constrain(pipe, target) as log:
    image = pipe("a lighthouse", num_inference_steps=25, generator=torch.manual_seed(0)).images[0]
image.save("lighthouse.png")
log.sheet("sheet.png")
print("in the band:", measure(image, target).in_band.tolist())
